"""Building, keeping and loading the native kernel, and doing without it."""

import json
import os
import platform
import shutil
import subprocess
import sys

import jax
import pytest
from places import PYTHONPATH

import jaxanyons as ja
from jaxanyons.kernels.native import library
from jaxanyons.runtime import native

SOURCES = library.source().path.parent
needs_a_build = pytest.mark.skipif(bool(library.obstacle()), reason="there is no native kernel")
PROGRAM = """
import json, warnings
import numpy as np
import jaxanyons as ja
from jaxanyons.operators.operator import terms_of

with warnings.catch_warnings(record=True) as notices:
    warnings.simplefilter("always")
    counts = []
    for size in (3, 8, 9):
        basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(size, size), 4, momentum=(0, 0))
        H, psi = ja.hopping(basis), np.ones(basis.dim)
        assert abs(H @ psi - H.to_scipy() @ psi).max() < 1e-12
        counts.append(len(notices))
form = type(terms_of(H).kernel().tables[0].passes[0].hops).__name__
print(json.dumps([form, counts, [str(notice.message) for notice in notices]]))
"""


def load():
    return native.load(library.source())


def kept_builds():
    return native._kept_builds(library.source())


def run(**variables):
    environment = os.environ | {"PYTHONPATH": PYTHONPATH, "JAXANYONS_KERNEL": ""} | variables
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment))


@needs_a_build
@pytest.mark.skipif(native.has_compiler_extra(), reason="the extra's compiler would work")
@pytest.mark.parametrize(
    ("compiler", "reason"),
    [("absent", "no C++"), ("g++ '", "not a command"), ("false", "could not")],
)
@pytest.mark.long
def test_without_a_working_compiler_jax_runs_and_says_so_once(compiler, reason, tmp_path):
    form, counts, (notice,) = run(CXX=compiler, XDG_CACHE_HOME=str(tmp_path))
    assert (form, counts) == ("Slots", [0, 1, 1]) and reason in notice and "CXX=" in notice
    assert "jaxanyons[compiler]" in notice


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """A list with an item for each build. They copy the real one, which saves compiling."""
    real, made = kept_builds(), []
    if not real:
        pytest.skip("no build was kept")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(
        native, "compile_library", lambda _, to, __: made.append(shutil.copy(real[0], to))
    )
    return made


def test_a_build_is_kept_in_a_private_folder(builds, tmp_path):
    load()
    load()
    assert len(builds) == 1 and (tmp_path / "jaxanyons" / "native").stat().st_mode & 0o077 == 0


def test_a_half_written_build_is_not_loaded(builds, tmp_path):
    load()
    (kept,) = kept_builds()
    start = kept.read_bytes()[:5000]
    kept.unlink()  # the loaded file must not change under this process
    kept.write_bytes(start)
    load()
    assert len(builds) == 2 and kept_builds()[0].stat().st_size > 5000


@pytest.mark.parametrize("change", ["cpu", "jaxlib", "source"])
def test_a_build_for_something_else_is_not_loaded(change, builds, monkeypatch, tmp_path):
    load()
    if change == "cpu":
        monkeypatch.setattr(native, "_cpu", lambda: "another")
    elif change == "jaxlib":
        monkeypatch.setattr(library.jaxlib.version, "__version__", "9.9")
    else:
        copy = shutil.copytree(SOURCES, tmp_path / "new")
        (copy / "rows.h").write_text("// changed")
        changed = library.source()._replace(path=copy / "handlers.cc")
        monkeypatch.setattr(library, "source", lambda: changed)
    load()
    assert len(builds) == 2


@pytest.mark.parametrize("shared", ["jaxanyons", "jaxanyons/native"])
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_to_is_not_used(shared, mode, builds, tmp_path):
    load()
    (kept,) = kept_builds()
    (tmp_path / shared).chmod(mode)
    with pytest.warns(RuntimeWarning, match="others can write"):
        assert not load()._name.startswith(str(tmp_path))
    assert len(builds) == 2 and list(kept.parent.iterdir()) == [kept]


def test_a_build_that_others_could_have_written_is_not_loaded(builds, monkeypatch):
    load()
    (kept,) = kept_builds()
    kept.chmod(0o666)
    load()
    assert len(builds) == 2 and kept_builds() == [kept]
    if os.geteuid() == 0:
        os.chown(kept, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    assert not kept_builds()


def test_a_build_that_cannot_be_loaded_names_cxx_and_is_not_kept(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", "gcc")
    monkeypatch.setattr(native, "compile_library", lambda _, to, __: to.write_bytes(b"no library"))
    with pytest.raises(native.Unavailable, match=r"CXX='gcc' built cannot be loaded"):
        load()
    assert not list(tmp_path.rglob("*.so"))


@pytest.fixture
def with_extra(tmp_path, monkeypatch):
    """A small source, and a `ziglang` package that logs its calls and hands them to g++."""
    if not (compiler := shutil.which("g++")):
        pytest.skip("needs g++")
    (package := tmp_path / "ziglang").mkdir()
    (package / "__init__.py").touch()
    (package / "__main__.py").write_text(
        f"import os, sys\nopen({str(tmp_path / 'log')!r}, 'a').write(sys.argv[1])\n"
        f"os.execv({compiler!r}, [{compiler!r}, *sys.argv[2:]])"
    )
    (tmp_path / "answer.cc").write_text('extern "C" int answer() { return 42; }')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return native.Source(tmp_path / "answer.cc")


@pytest.mark.parametrize(("compiler", "used"), [("absent", True), ("false", True), ("g++", False)])
def test_the_extra_builds_when_no_other_compiler_works(compiler, used, with_extra, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    assert native.might_load(with_extra) and native.load(with_extra).answer() == 42
    log = with_extra.path.with_name("log")
    assert (log.read_text() if log.exists() else "") == "c++" * used


def test_a_failure_names_every_compiler_that_was_tried(with_extra, monkeypatch):
    monkeypatch.setenv("CXX", "false")
    with_extra.path.write_text("#error broken")
    with pytest.raises(native.Unavailable, match=r"CXX='false' could.*ziglang could.*broken\)$"):
        native.load(with_extra)


def test_an_unwritable_cache_is_no_error(builds, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert load().jaxanyons_product and len(builds) == 1


def test_a_misspelt_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "cuda")
    with pytest.raises(ValueError, match="JAXANYONS_KERNEL must be"):
        ja.hopping(ja.Basis(ja.models.boson(), ja.lattices.chain(3), 1))


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are for x86")
@pytest.mark.parametrize(
    "compiler", ["g++ -mno-avx512f", "g++ -mno-avx", "clang++", "clang++ -mno-avx512f"]
)
def test_other_compilers_and_vector_widths_agree(compiler, tmp_path):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler} is not installed")
    tests = os.path.join(os.path.dirname(__file__), "test_kernels_agree.py")
    variables = {"CXX": compiler, "XDG_CACHE_HOME": str(tmp_path), "JAXANYONS_KERNEL": "native"}
    command = [sys.executable, "-m", "pytest", "-q", tests, "-k", "every_length or stages"]
    subprocess.run(command, env=os.environ | variables, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["aarch64-linux-gnu-g++", "g++ -march=skylake-avx512"])
def test_it_builds_for_other_processors(compiler, tmp_path):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler} is not installed")
    files = [SOURCES / "handlers.cc", "-o", tmp_path / "kernel.so"]
    subprocess.run(
        [*compiler.split(), *native.FLAGS, f"-I{jax.ffi.include_dir()}", *files], check=True
    )
    assert (tmp_path / "kernel.so").stat().st_size


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="needs GCC's sanitisers")
@pytest.mark.parametrize("sanitiser", ["thread", "address,undefined"])
def test_the_threads_under_a_sanitiser(sanitiser, tmp_path):
    source, program = os.path.join(os.path.dirname(__file__), "races.cc"), tmp_path / "races"
    flags = ["-std=c++17", "-O1", "-march=native", "-pthread", f"-fsanitize={sanitiser}"]
    subprocess.run(["g++", *flags, f"-I{SOURCES}", source, "-o", program], check=True)
    done = subprocess.run([program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
