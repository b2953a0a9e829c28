import pytest

from jaxanyons import models


@pytest.fixture
def load(tmp_path):
    """Write the texts (a TOML file; or an F and an R file) and load them."""

    def write_and_load(*texts, encoding="utf-8"):
        names = ["F.txt", "R.txt"] if len(texts) == 2 else ["model.toml"]
        for name, text in zip(names, texts, strict=True):
            (tmp_path / name).write_bytes(text.encode(encoding))
        return models.load(*(tmp_path / name for name in names))

    return write_and_load
