"""Categories in folders and zip files."""

import struct
import tracemalloc
import zipfile

import pytest
from model_texts import assert_same, tables

from jaxanyons import models

pytestmark = pytest.mark.filterwarnings("error")

# Both braidings go with one real F.
LEFT, RIGHT = models.fibonacci(), models.fibonacci().conjugate()
(F, R), MIRRORED = tables(LEFT), tables(RIGHT)[1]


def zipped(path, files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return path


@pytest.fixture(params=["folder", "zip"])
def category(request, tmp_path):
    def write(files):
        if request.param == "zip":
            return zipped(tmp_path / "data.ZIP", files)
        for name, text in files.items():
            (tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "data" / name).write_text(text)
        return tmp_path / "data"

    return write


@pytest.mark.parametrize("inside", ["", "cat_1_1_1/", "data/FR_2/cat_1_1_1/", "cat_1_1_1\\"])
def test_the_zip_of_one_category_loads_without_unpacking(tmp_path, inside):
    files = {"1_pentsol.txt": F, "1_hexsol.txt": R, "1_pivsol.txt": "1 1 0", "README.txt": "Hi"}
    files = {inside + name: text for name, text in files.items()}
    path = zipped(tmp_path / "data.zip", files | {"__MACOSX/._1_pentsol.txt": "\0"})
    assert_same(models.load(path), LEFT)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("r_name", ["R.txt", "0/R.txt", "braidings/a/r_1.csv"])
def test_one_braiding_is_found(category, r_name):
    files = {"F.txt": F, r_name: R, "other/F.txt": F, "other/R.txt": MIRRORED}
    assert_same(models.load(category(files)), LEFT)


def test_among_several_braidings_the_user_chooses(category):
    path = category({"F.txt": F, "0/R.txt": R, "1/R.txt": MIRRORED})
    with pytest.raises(ValueError, match=r"braidings \(0/R.txt, 1/R.txt\). Which one\?"):
        models.load(path)
    with pytest.warns(UserWarning, match=r"give the R file too, such as .*0.R\.txt"):
        assert not models.load(path / "F.txt").is_braided
    for choice in ([path, path / "1/R.txt"], [path / "F.txt", path / "1"], [path / "1"]):
        assert_same(models.load(*choice), RIGHT)
    assert models.load(path / "0").name == f"{path.name}/0"
    with pytest.raises(FileNotFoundError, match="no model file"):
        models.load(path, path / "2/R.txt")


def test_among_several_categories_the_user_chooses(category):
    path = category({"a/F.txt": F, "a/R.txt": R, "b/F.txt": F, "b/0/R.txt": MIRRORED, "c/F.txt": F})
    with pytest.raises(ValueError, match="choose one of its folders a, b, c"):
        models.load(path)
    assert_same(models.load(path / "b"), RIGHT)
    assert not models.load(path / "c").is_braided


def test_other_files_are_not_taken_for_r_symbols(category):
    assert not models.load(category({"F.txt": F, "README.md": "", "rules.txt": ""})).is_braided


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("R.txt", "", "holds no rows of R-symbols"),
        ("R.txt", "2 2 1 0 1\n2 2 one\n", "line 2"),
        *(
            (name, R, "seems to hold R-symbols")
            for name in ("R.json", "R_matrix.txt", "Rmoves.txt", "fib-R.txt", "braiding.csv")
        ),
    ],
)
def test_an_unreadable_r_file_does_not_pass_for_none(category, name, text, message):
    with pytest.raises(ValueError, match=message):
        models.load(category({"F.txt": F, name: text}))


def test_nor_does_a_broken_link(tmp_path):
    (tmp_path / "F.txt").write_text(F)
    (tmp_path / "R.txt").symlink_to(tmp_path / "lost")
    with pytest.raises(FileNotFoundError, match=r"R\.txt"):
        models.load(tmp_path)


def test_relative_folders(tmp_path, monkeypatch):
    (tmp_path / "0").mkdir()
    (tmp_path / "F.txt").write_text(F)
    (tmp_path / "0" / "R.txt").write_text(R)
    for here, path in ((".", "."), (".", "0"), ("0", "."), ("0", "..")):
        monkeypatch.chdir(tmp_path / here)
        assert_same(models.load(path), LEFT)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (lambda: {}, "not one category"),
        (lambda: {"../F.txt": F}, "points outside"),
        (lambda: {"/F.txt": F}, "points outside"),
        (lambda: {"F.txt": F, "./F.txt": F}, "two files named F.txt"),
        (lambda: {"F.txt": F, "R.txt": "2 2 1 x 0"}, r"data\.zip.R\.txt, line 1"),
        (lambda: {"F.txt": " " * 33 * 10**6}, "takes 33 MB"),
        (lambda: dict.fromkeys(map(str, range(10_001)), ""), "over 10,000 files"),
    ],
)
def test_faults_in_a_zip_are_named(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        models.load(zipped(tmp_path / "data.zip", files()))


def test_a_zip_that_understates_a_size_is_not_unpacked(tmp_path):
    path = zipped(tmp_path / "data.zip", {"F.txt": " " * 2 * 10**7})
    path.write_bytes(path.read_bytes().replace(*(struct.pack("<I", n) for n in (2 * 10**7, 100))))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            models.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_zip_that_cannot_be_read_says_why(tmp_path):
    path = zipped(tmp_path / "data.zip", {"F.txt": F}, zipfile.ZIP_BZIP2)
    with pytest.raises(ValueError, match="compressed in an unusual way"):
        models.load(path)
    data = bytearray(path.read_bytes())
    data[data.index(b"PK\x01\x02") + 8] |= 1  # The flag for a password.
    path.write_bytes(data)
    with pytest.raises(ValueError, match="encrypted"):
        models.load(path)
    path.write_bytes(data[:100])
    with pytest.raises(ValueError, match="download it again"):
        models.load(path)
