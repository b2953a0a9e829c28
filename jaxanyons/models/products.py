"""Two models side by side, with no braiding between them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .model import AnyonModel
from .rules import left_trees, require_rank, right_trees


def _split(second: AnyonModel, labels: tuple[int, ...]) -> tuple[list[int], list[int]]:
    rank = len(second.charges)
    return [label // rank for label in labels], [label % rank for label in labels]


def _f(first: AnyonModel, second: AnyonModel, *labels: int) -> np.ndarray:
    ours, theirs = _split(second, labels)

    def order(trees: Callable[..., list[tuple[int, int, int]]]) -> list[int]:
        # np.kron runs through (e1, α1, β1, e2, α2, β2); the product's trees pair them up.
        keys = [
            tuple(zip(one, two, strict=True))
            for one in trees(first.fusion_rules, *ours)
            for two in trees(second.fusion_rules, *theirs)
        ]
        return sorted(range(len(keys)), key=keys.__getitem__)

    matrix = np.kron(first.f_move(*ours), second.f_move(*theirs))
    return matrix[np.ix_(order(left_trees), order(right_trees))]


def _r(first: AnyonModel, second: AnyonModel, *labels: int) -> np.ndarray:
    ours, theirs = _split(second, labels)
    return np.kron(first.r_move(*ours), second.r_move(*theirs))


def _topological(a: AnyonModel, b: AnyonModel) -> tuple[AnyonModel, np.ndarray] | None:
    (first, ours), (second, theirs) = a.topological_part, b.topological_part
    if first is a and second is b:
        return None
    labels = (ours[:, None] * len(second.charges) + theirs).ravel()
    if len(first.charges) == 1:
        return second, labels
    return (first if len(second.charges) == 1 else product(first, second)), labels


def product(a: AnyonModel, b: AnyonModel) -> AnyonModel:
    """The product of two models: charges are pairs, and F and R are Kronecker products.

    Charges are in row-major order and named like `(tau,1)`; the tuple `("tau", "1")` works too.
    """
    for name, model in (("a", a), ("b", b)):
        if not isinstance(model, AnyonModel):
            raise TypeError(f"{name} must be a model, such as models.fibonacci(), got {model!r}")
    name = f"{a.name}*({b.name})" if b._factors else f"{a.name}*{b.name}"
    require_rank(len(a.charges) * len(b.charges), name)
    return AnyonModel._build(
        name,
        [f"({x},{y})" for x in a.charges for y in b.charges],
        np.kron(a.fusion_rules, b.fusion_rules),
        partial(_f, a, b),
        partial(_r, a, b),
        braided=a.is_braided and b.is_braided,
        built_in=a.is_built_in and b.is_built_in,
        topological=_topological(a, b),
        exchange_signs=np.kron(a.exchange_signs, b.exchange_signs),
        factors=(a, b),
    )
