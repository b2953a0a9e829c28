"""SU(2)_k from q-deformed 6j-symbols. A label is twice a spin."""

import decimal
import itertools
import math
import operator
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np

from ..common.arguments import integer
from .builtin import phase
from .model import AnyonModel
from .rules import require_rank


def _context(k: int) -> decimal.Context:
    """Racah's sum alternates and loses digits in proportion to k, so doubles will not do."""
    return decimal.Context(prec=28 + k // 4, rounding=decimal.ROUND_HALF_EVEN, traps=[])


def _q_integers(two: Decimal, last: int) -> list[Decimal]:
    """[0] .. [last], where [n] = sin(nx) / sin(x) and [2] = `two`."""
    numbers = [Decimal(0), Decimal(1)]
    while len(numbers) <= last:
        numbers.append(two * numbers[-1] - numbers[-2])
    return numbers


@lru_cache(maxsize=16)
def _q_factorials(k: int) -> list[Decimal]:
    """[0]! .. [k+1]! for x = π/(k+2)."""
    angle = math.pi / (k + 2)
    with decimal.localcontext(_context(k)):
        # `decimal` has no cosine: refine [2] = 2 cos x as a root of [k+2], ten digits a step.
        two = Decimal(2 * math.cos(angle))
        slope = Decimal((k + 2) / (2 * math.sin(angle) ** 2))
        for _ in range(3 + k // 32):
            two -= _q_integers(two, k + 2)[-1] / slope
        numbers = _q_integers(two, k + 1)[1:]
        return list(itertools.accumulate(numbers, operator.mul, initial=Decimal(1)))


def _outcomes(k: int, a: int, b: int) -> range:
    return range(abs(a - b), min(a + b, 2 * k - a - b) + 1, 2)


def _f(k: int, a: int, b: int, c: int, d: int) -> list[list[float]]:
    """F[e,f] = (-1)^((a+b+c+d)/2) √([e+1][f+1]) {a b e; c d f}, by Racah's formula."""
    factorial = _q_factorials(k)

    def triangle(x: int, y: int, z: int) -> Decimal:
        s = (x + y + z) // 2
        return factorial[s - x] * factorial[s - y] * factorial[s - z] / factorial[s + 1]

    def weights(w: int, x: int, y: int, z: int) -> dict[int, Decimal]:
        return {
            g: (triangle(w, x, g) * triangle(y, z, g) * factorial[g + 1] / factorial[g]).sqrt()
            for g in _outcomes(k, w, x)
            if g in _outcomes(k, y, z)
        }

    def racah(e: int, f: int) -> Decimal:
        lows = [(a + b + e) // 2, (c + d + e) // 2, (b + c + f) // 2, (a + d + f) // 2]
        highs = [(a + b + c + d) // 2, (a + c + e + f) // 2, (b + d + e + f) // 2]
        total = Decimal(0)
        # Terms beyond z = k hold the factor [k+2] = 0.
        for z in range(max(lows), min(*highs, k) + 1):
            term = factorial[z + 1]
            for gap in [z - low for low in lows] + [high - z for high in highs]:
                term /= factorial[gap]
            total += -term if (z + highs[0]) % 2 else term
        return total

    with decimal.localcontext(_context(k)):
        rows, columns = weights(a, b, c, d), weights(b, c, a, d)
        return [[float(rows[e] * columns[f] * racah(e, f)) for f in columns] for e in rows]


def _r(k: int, a: int, b: int, c: int) -> complex:
    casimirs = c * (c + 2) - a * (a + 2) - b * (b + 2)
    return (-1) ** ((a + b - c) // 2) * phase(casimirs, 4 * (k + 2))


def su2(k: int) -> AnyonModel:
    """SU(2)_k: charges j = `0`, `1/2`, .., k/2, with θ_j = exp(2πi j(j+1)/(k+2)).

    Spins add as usual, except that j1 × j2 stops at k - j1 - j2.
    """
    k = integer("k", k, 1)
    require_rank(k + 1, "su2(k)")
    rules = np.zeros((k + 1,) * 3, dtype=np.int8)
    for a, b in np.ndindex(k + 1, k + 1):
        outcomes = _outcomes(k, a, b)
        rules[a, b, outcomes.start : outcomes.stop : 2] = 1
    charges = [str(Fraction(a, 2)) for a in range(k + 1)]
    return AnyonModel._build(f"su2({k})", charges, rules, partial(_f, k), partial(_r, k))
