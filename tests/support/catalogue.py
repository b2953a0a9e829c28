"""The public AnyonWiki and CategoryData models, where a copy lies beside the repository."""

import csv
import functools
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from jaxanyons import models

ROOT = Path(__file__).resolve().parents[3] / "shared" / "catalogue"

needs_catalogue = pytest.mark.skipif(
    not (ROOT / "index.tsv").is_file(), reason=f"the catalogue of model files is not at {ROOT}"
)


class Row(NamedTuple):
    """One model of the catalogue's index."""

    f_path: str
    r_path: str
    name: str
    max_multiplicity: int
    modular: bool
    complex_f: bool
    dimensions: tuple
    spins: tuple

    @property
    def id(self):
        return self.r_path.removesuffix(".txt").replace("/", "-")

    @functools.cache  # noqa: B019 (the rows live as long as the tests do)
    def load(self):
        return models.load(ROOT / self.f_path, ROOT / self.r_path)


def rows():
    """Every row of the index; none where the catalogue is absent."""
    if not (ROOT / "index.tsv").is_file():
        return []
    with (ROOT / "index.tsv").open(encoding="utf-8", newline="") as file:
        return [
            Row(
                row["F_path"],
                row["R_path"],
                row["name"],
                int(row["max_mult"]),
                row["modular"] == "yes",
                row["complex_F"] == "yes",
                tuple(float(d) for d in row["qdims"].split(",")),
                tuple(np.exp(2j * np.pi * float(Fraction(h))) for h in row["spins"].split(",")),
            )
            for row in csv.DictReader(file, delimiter="\t")
        ]


def named(name):
    """The first model of that name, such as "Rep(A4)"."""
    return next(row for row in rows() if row.name == name).load()
