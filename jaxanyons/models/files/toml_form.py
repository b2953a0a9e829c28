"""The TOML form of a model, which a person can type. `docs/models.md` describes it."""

import contextlib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..charges import listing
from ..rules import check_rules, f_blocks, require_checkable, require_rank
from .expressions import CONSTANTS, DEFAULTS, GOLDEN_NAMES, evaluate
from .labels import NAME, key_labels, name_text, outcomes
from .symbols import Symbols
from .text import read_text
from .toml_document import is_remark, read_document

Table = Mapping[str, object]


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _entries(table: Table) -> list[tuple[str, object]]:
    """A remark at the end of a file falls into its last table."""
    return [(key, value) for key, value in table.items() if not is_remark(key)]


def _charges(given: object) -> list[str]:
    if isinstance(given, str):
        given = given.replace(",", " ").split()
    if not isinstance(given, list) or not given:
        raise ValueError('expected a list with the vacuum first, such as charges = ["1", "tau"]')
    require_rank(len(given), "the model")
    charges = [name_text(charge) for charge in given]
    for charge in charges:
        if not NAME.fullmatch(charge):
            raise ValueError(f"{charge!r} cannot name a charge; avoid spaces, commas, + and ×")
        if charges.count(charge) > 1:
            raise ValueError(f"{charge!r} is listed twice")
    return charges


def _rules(table: Table, charges: list[str], braided: bool) -> np.ndarray:
    """A rule for a × b serves b × a too, unless an unbraided model gives that its own."""
    rank = len(charges)
    rules = np.zeros((rank,) * 3, dtype=np.int16)
    rules[0] = rules[:, 0] = np.eye(rank)
    for key, given in _entries(table):
        with _at(f'[fusion] "{key}"'):
            a, b = key_labels(key, charges, 2)
            counts = np.bincount(outcomes(given, charges), minlength=rank)
            earlier = rules[b, a] if braided and not rules[a, b].any() else rules[a, b]
            if earlier.any() and (earlier != counts).any():
                raise ValueError(
                    "this conflicts with an earlier rule, or with the first charge being the vacuum"
                )
            rules[a, b] = counts
    rules = np.where(rules.any(axis=2, keepdims=True), rules, rules.transpose(1, 0, 2))
    for a, b in np.argwhere(~rules.any(axis=2))[:1]:
        raise ValueError(f'[fusion] has no rule for "{charges[a]} {charges[b]}"')
    require_checkable(rules)
    check_rules(rules, charges, braided)
    return rules.astype(np.int64)


def _constants(table: Table) -> dict[str, complex]:
    # Formulas read names in this form.
    own = {name: unicodedata.normalize("NFKC", name) for name in table}
    # A name that the file defines has no other meaning, even above its definition.
    golden = set(own.values()) & set(GOLDEN_NAMES)
    taken = {*own.values(), *(GOLDEN_NAMES if golden else ())}
    names = CONSTANTS | {name: value for name, value in DEFAULTS.items() if name not in taken}
    for name, formula in table.items():
        with _at(f"[constants] {name}"):
            if not name.isidentifier() or own[name] in names:
                raise ValueError("this name is taken, or cannot stand in a formula")
            try:
                names[own[name]] = evaluate(formula, names)
            except ValueError:
                if not is_remark(name):
                    raise
        if golden == {own[name]}:
            names |= dict.fromkeys(GOLDEN_NAMES, names[own[name]])
    return names


def _matrix(given: object, size: int, names: dict[str, complex]) -> np.ndarray:
    rows = given if isinstance(given, list) else [[given]]
    if len(rows) != size or any(not isinstance(row, list) or len(row) != size for row in rows):
        form = "one number" if size == 1 else f"a {size}×{size} matrix, as a list of rows"
        raise ValueError(f"by the fusion rules this is {form}")
    return np.array([[evaluate(entry, names) for entry in row] for row in rows])


def _matrices(
    tables: Mapping[str, Table], charges: list[str], rules: np.ndarray
) -> dict[tuple[int, ...], np.ndarray]:
    names = _constants(tables.get("constants", {}))
    sizes: dict[tuple[int, ...], int] = {
        (a, b, c, d): rules[a, b] @ rules[:, c, d] for a, b, c, d in f_blocks(rules)
    }
    if "R" in tables:
        sizes |= {(a, b, c): rules[a, b, c] for a, b, c in np.argwhere(rules).tolist()}
    matrices: dict[tuple[int, ...], np.ndarray] = {}
    for kind, count in (("F", 4), ("R", 3)):
        for key, given in _entries(tables.get(kind, {})):
            with _at(f'[{kind}] "{key}"'):
                labels = key_labels(key, charges, count)
                if labels not in sizes:
                    raise ValueError("the fusion rules forbid these charges")
                if labels in matrices:
                    raise ValueError("these charges are listed twice")
                matrices[labels] = _matrix(given, sizes[labels], names)
    for labels, size in sizes.items():
        if labels not in matrices:
            if size > 1 and 0 not in labels[:-1]:
                key = " ".join(charges[label] for label in labels)
                kind = "F" if len(labels) == 4 else "R"
                raise ValueError(f'[{kind}] needs the {size}×{size} matrix "{key}"')
            matrices[labels] = np.eye(size)
    return matrices


def read_toml(path: Path) -> Symbols:
    """Read a model in the TOML form."""
    text = read_text(path)
    with _at(str(path)):
        document = read_document(text)
        with _at("name"):
            name = name_text(document.name) or path.stem
        with _at("charges"):
            charges = _charges(document.charges)
        rules = _rules(document.tables.get("fusion", {}), charges, document.braided)
        if document.braided and "R" not in document.tables:
            raise ValueError(
                "the model has no R-symbols. Add a table [R], which may be empty; or for an "
                "unbraided category the line `braided = false`, above the first table"
            )
        if not document.braided and "R" in document.tables:
            raise ValueError("the file says `braided = false`, but has a table [R]")
        matrices = _matrices(document.tables, charges, rules)
        doubt = f"unknown keys are ignored: {listing(document.ignored)}" if document.ignored else ""
        return Symbols(name, charges, rules, matrices, document.braided, doubt)
