"""The small built-in models, in the gauge and chirality of arXiv:2206.14730."""

import cmath
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..common.arguments import integer
from .model import AnyonModel
from .rules import require_rank

Moves = Mapping[tuple[int, ...], ArrayLike]


def phase(numerator: int, denominator: int) -> complex:
    """exp(iπ numerator / denominator), exact on the axes."""
    quarters, rest = divmod(2 * numerator, denominator)
    return 1j ** (quarters % 4) * cmath.exp(0.5j * math.pi * rest / denominator)


def listed_move(moves: Moves, *labels: int) -> ArrayLike:
    return moves.get(labels, 1)


def _from_moves(
    name: str, charges: Sequence[str], rules: ArrayLike, f: Moves, r: Moves
) -> AnyonModel:
    """A model whose moves are the number 1 unless listed."""
    return AnyonModel._build(name, charges, rules, partial(listed_move, f), partial(listed_move, r))


def _group_rules(products: np.ndarray) -> np.ndarray:
    return np.eye(len(products), dtype=np.int8)[products]


_Z2 = _group_rules(np.array([[0, 1], [1, 0]]))


def fibonacci() -> AnyonModel:
    """Fibonacci anyons: charges `1`, `tau`, with τ × τ = 1 + τ and θ_τ = exp(4πi/5)."""
    golden = (1 + math.sqrt(5)) / 2
    rules = _Z2.copy()
    rules[1, 1, 1] = 1
    f = [[1 / golden, golden**-0.5], [golden**-0.5, -1 / golden]]
    r: Moves = {(1, 1, 0): phase(-4, 5), (1, 1, 1): phase(3, 5)}
    return _from_moves("fibonacci", ("1", "tau"), rules, {(1, 1, 1, 1): f}, r)


def ising() -> AnyonModel:
    """Ising anyons: charges `1`, `sigma`, `psi`, with σ × σ = 1 + ψ and θ_σ = exp(iπ/8)."""
    rules = _group_rules(np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]]))
    rules[1, 1, 2] = 1
    hadamard = np.array([[1, 1], [1, -1]]) * math.sqrt(0.5)
    f: Moves = {(1, 1, 1, 1): hadamard, (1, 2, 1, 2): -1, (2, 1, 2, 1): -1}
    r: Moves = {
        (1, 1, 0): phase(-1, 8),
        (1, 1, 2): phase(3, 8),
        (1, 2, 1): -1j,
        (2, 1, 1): -1j,
        (2, 2, 0): -1,
    }
    return _from_moves("ising", ("1", "sigma", "psi"), rules, f, r)


def semion() -> AnyonModel:
    """Semions: charges `1`, `s`, with s × s = 1 and exchange phase i."""
    return _from_moves("semion", ("1", "s"), _Z2, {(1, 1, 1, 1): -1}, {(1, 1, 0): 1j})


def toric_code() -> AnyonModel:
    """The toric code: charges `1`, `e`, `m`, `f`; e and m are mutual semions, and f = e × m."""
    # Bit 0 of a label is its electric charge and bit 1 its magnetic flux.
    labels = np.arange(4)
    rules = _group_rules(labels[:, None] ^ labels)
    r: Moves = {(a, b, a ^ b): -1 for a in (1, 3) for b in (2, 3)}
    return _from_moves("toric_code", ("1", "e", "m", "f"), rules, {}, r)


def _cyclic_f(M: int, p: int, a: int, b: int, c: int, d: int) -> int:
    return -1 if p * a % 2 and b + c >= M else 1


def _cyclic_r(M: int, p: int, a: int, b: int, c: int) -> complex:
    return phase(p * a * b, M)


def cyclic(M: int, p: int) -> AnyonModel:
    """Abelian Z_M anyons: charges `0` .. `M-1` that add modulo M, with R[a,b] = exp(iπ p ab/M).

    Charge `1` has the exchange phase πp/M. F[a,b,c] is (-1)^(pa) where b + c ≥ M, and otherwise 1
    (Appendix D of arXiv:2206.14730). pM must be even. The model is modular if p and M are coprime.
    """
    M, p = integer("M", M, 2), integer("p", p)
    require_rank(M, "cyclic(M, p)")
    name = f"cyclic({M},{p})"
    if p * M % 2:
        raise ValueError(
            f"{name} does not exist: p·M must be even, or {M} anyons would fuse to a fermion, not "
            f"to the vacuum. For the exchange phase {p}π/{M}, take the charge ('1', 'f') of "
            f"product(cyclic({M}, {(p + M) % (2 * M)}), fermion())"
        )
    labels = np.arange(M)
    rules = _group_rules((labels[:, None] + labels) % M)
    charges = [str(a) for a in range(M)]
    return AnyonModel._build(
        name, charges, rules, partial(_cyclic_f, M, p), partial(_cyclic_r, M, p)
    )


def _ordinary(name: str, sign: int) -> AnyonModel:
    return AnyonModel._build(
        name,
        ("1", name[0]),
        _Z2,
        partial(listed_move, {}),
        partial(listed_move, {(1, 1, 0): sign}),
        topological=(_from_moves("trivial", ("1",), [[[1]]], {}, {}), [0, 0]),
        exchange_signs=[[1, 1], [1, sign]],
    )


def boson() -> AnyonModel:
    """Ordinary bosons, charges `1` and `b`: any number of them, with one fusion state."""
    return _ordinary("boson", 1)


def fermion() -> AnyonModel:
    """Ordinary fermions, charges `1` and `f`: any number of them, with one fusion state."""
    return _ordinary("fermion", -1)
