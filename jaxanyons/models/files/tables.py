"""F- and R-symbols from the tables of AnyonWiki and CategoryData, which imply the fusion rules."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..rules import check_rules, f_blocks, left_trees, require_checkable, right_trees
from .rows import Row, Table, read_table
from .symbols import TOLERANCE, Symbols

_F_LAYOUTS = ("abcdef", "abcdαeβμfν", "abcdefαβμν", "abcdeαβfμν")
_R_LAYOUTS = ("abc", "abcαμ")
# The labels in a default export of TensorCategories.jl, by their number. Its values are in another
# order than these say (see "Structural data and data exchange" in its manual).
_PACKED_LAYOUTS = {6: "abcdfe", 10: "abcdfνμeαβ"}

# Rows by their labels in the orders a b c d e α β f μ ν, and a b c α μ.
Entries = dict[tuple[int, ...], Row]


def _entries(table: Table, layout: str, order: str) -> Entries:
    """The rows that are not zero, with a first vertex index wherever the layout has none."""
    places = [layout.find(letter) for letter in order]
    return {
        tuple(labels[place] if place >= 0 else 0 for place in places): row
        for labels, row in table.rows.items()
        if row.value
    }


def _vertices(key: tuple[int, ...]) -> list[tuple[int, ...]]:
    if len(key) == 5:
        a, b, c, alpha, mu = key
        return [(a, b, c, alpha), (b, a, c, mu)]
    a, b, c, d, e, alpha, beta, f, mu, nu = key
    return [(a, b, e, alpha), (e, c, d, beta), (b, c, f, mu), (a, f, d, nu)]


def _names(rank: int) -> list[str]:
    return [str(label + 1) for label in range(rank)]


def _implied_rules(entries: Entries, braided: bool) -> np.ndarray:
    """The checked fusion rules with just the vertices that `entries` use."""
    used = {vertex for key, row in entries.items() if _counts(row) for vertex in _vertices(key)}
    rank = 1 + max((max(vertex[:3]) for vertex in used), default=0)
    absent = set(range(1, rank)) - {label for vertex in used for label in vertex[:3]}
    if absent:
        raise ValueError(f"the labels run up to {rank}, but no row has the label {min(absent) + 1}")
    rules = np.zeros((rank,) * 3, dtype=np.int16)
    rules[0] = rules[:, 0] = np.eye(rank)
    for a, b, c, index in used:
        rules[a, b, c] = max(rules[a, b, c], index + 1)
    require_checkable(rules)
    check_rules(rules, _names(rank), braided)
    return rules.astype(np.int64)


def _counts(row: Row) -> bool:
    """Whether a row is more than the noise that a numerical solver leaves in place of 0."""
    return abs(row.value) > TOLERANCE


def _forbidden(entries: Entries, rules: np.ndarray) -> list[tuple[int, tuple[int, ...]]]:
    """The line of each vertex that `rules` do not allow, and the vertex."""
    return [
        (row.line, vertex)
        for key, row in entries.items()
        if _counts(row)
        for vertex in _vertices(key)
        if max(vertex[:3]) >= len(rules) or vertex[3] >= rules[vertex[:3]]
    ]


def _reading(
    readings: list[Entries], r: Entries | None, f_path: Path
) -> tuple[np.ndarray, Entries]:
    """The fusion rules and the column order of F that leave the fewest rows unexplained.

    Either file implies the rules. Trying both lets a mistyped label be traced to its line.
    """
    options, errors = [], []
    for source in readings if r is None else [*readings, r]:
        try:
            rules = _implied_rules(source, braided=r is not None)
        except ValueError as error:
            errors.append(error)
        else:
            options += [(rules, f) for f in readings]
    if not options:
        raise ValueError(f"{f_path}: {errors[0]}")
    return min(options, key=lambda pair: len(_forbidden(pair[1] | (r or {}), pair[0])))


def _has_fusion_rules(entries: Entries) -> bool:
    try:
        _implied_rules(entries, braided=False)
    except ValueError:
        return False
    return True


def _refuse_packed(table: Table) -> None:
    packed = _PACKED_LAYOUTS[len(table.layouts[0])]
    if _has_fusion_rules(_entries(table, packed, "abcdeαβfμν")):
        raise ValueError(
            f"{table.path} has the label f before e, as TensorCategories.jl exports it by default. "
            "Export F and R with convention=:bonderson, given to numeric_F_symbols, "
            "numeric_R_symbols and numeric_symbols_to_csv"
        )


def _matrices(
    entries: Entries, blocks: Iterable[tuple[int, ...]], rules: np.ndarray, path: Path
) -> dict[tuple[int, ...], np.ndarray]:
    matrices = {}
    for labels in blocks:
        rows, columns = (
            [trees(rules, *labels) for trees in (left_trees, right_trees)]
            if len(labels) == 4
            else [[(vertex,) for vertex in range(rules[labels])]] * 2
        )
        found = [[entries.get(labels + row + column) for column in columns] for row in rows]
        if any(map(any, found)):
            matrices[labels] = np.array([[x.value if x else 0j for x in row] for row in found])
        elif 0 in labels[:-1]:
            matrices[labels] = np.eye(len(rows))
        else:
            symbol = f"{'F' if len(labels) == 4 else 'R'}[{','.join(str(x + 1) for x in labels)}]"
            raise ValueError(
                f"{path} has no value other than zero for {symbol}, which the fusion rules allow. "
                "Is a row missing, or are the two files of different models?"
            )
    return matrices


def read_tables(name: str, f_path: Path, r_path: Path | None) -> Symbols:
    """Read an F file and an R file. With no R file the category is unbraided."""
    f_table = read_table(f_path, "F", _F_LAYOUTS)
    if not f_table.rows:
        raise ValueError(f"{f_path} holds no rows of F-symbols")
    r_table = r_path and read_table(r_path, "R", _R_LAYOUTS)
    if r_table and not r_table.rows:
        raise ValueError(
            f"{r_path} holds no rows of R-symbols. For an unbraided category, give the F file alone"
        )
    r = _entries(r_table, r_table.layouts[0], "abcαμ") if r_table else None
    readings = [_entries(f_table, layout, "abcdeαβfμν") for layout in f_table.layouts]
    if not any(map(_has_fusion_rules, readings)):
        _refuse_packed(f_table)
    rules, f = _reading(readings, r, f_path)
    for path, entries in ((f_path, f), (r_path, r or {})):
        for line, (a, b, c, index) in _forbidden(entries, rules)[:1]:
            raise ValueError(
                f"{path}, line {line}: the row needs {a + 1} × {b + 1} to hold {c + 1}"
                + (f" {index + 1} times" if index else "")
                + ", but the fusion rules of the other rows forbid that. Is a label mistyped, or "
                "are the two files of different models?"
            )

    matrices = _matrices(f, f_blocks(rules), rules, f_path)
    if r_path:
        matrices |= _matrices(r or {}, map(tuple, np.argwhere(rules).tolist()), rules, r_path)
    return Symbols(name, _names(len(rules)), rules, matrices, braided=r_path is not None)
