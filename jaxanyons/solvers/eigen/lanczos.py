"""The plain Lanczos recurrence on two vectors, with the least traffic to memory.

The textbook step, β' v' = H v - α v - β v_before, makes four passes over vectors beside the
product. Here the vectors are left unnormalised, x_j = (-1)^j n_j v_j with n_(j+1) = n_j / β_j:

    w = x_(j-1) + H x_j,        x_(j+1) = (α_j x_j - w) / β_j².

So H x_j is added straight into the buffer of x_(j-1). One pass over x_j and w gives both α_j and
β_j, and one more forms x_(j+1) in the buffer of w.
"""

import copy
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from ...interface.protocols import Kernel
from ..updates import rescale, scaled
from ..vectors import sums

# β² is a difference of two sums. If it is less than this part of them, it is measured again.
_CANCELLATION = 1 / 16
# Each measurement gains all the digits of the precision, so more would only chase rounding.
_MEASUREMENTS = 4


def _moments(current: jax.Array, ahead: jax.Array, shift: jax.Array) -> jax.Array:
    """(<x|x>, Re <x|r>, <r|r>) for x = current and r = ahead - shift * x."""
    # In complex arithmetic, since a GPU would write separate parts of `current` to a third vector.
    rest = ahead - shift * current
    pairs = (current, current), (current, rest), (rest, rest)
    return jax.numpy.stack(sums(*((left.conj() * right).real for left, right in pairs)))


_measure = jax.jit(_moments)


@functools.partial(jax.jit, donate_argnums=(1, 2))
def _step(
    kernel: Kernel, ahead: jax.Array, current: jax.Array, scalars: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One Lanczos step in place. For real `scalars` (a, b, shift) it returns (x, w, moments).

    x = a * ahead + b * current is the new Lanczos vector, and w = current + H x. They come in
    this order because each takes the buffer of the argument in the same place.
    """
    a, b, shift = scalars
    new = jax.lax.complex(a * ahead.real + b * current.real, a * ahead.imag + b * current.imag)
    # Without the barrier XLA may redo the sum inside the product, and copy both of its inputs.
    new, current = jax.lax.optimization_barrier((new, current))
    ahead = kernel.accumulate(new, current)
    return new, ahead, _moments(new, ahead, shift)


class Recurrence:
    """Lanczos steps from a start vector. After each `advance`, v_j = `factor` * `current`.

    `start` and `zero`, a zero vector, are given up to the recurrence. `shift` is a guess of α_0.
    """

    def __init__(self, kernel: Kernel, start: jax.Array, zero: jax.Array, shift: float) -> None:
        self.kernel, self.ahead, self.current = kernel, start, zero
        self.alpha, self.beta, self.length, self.steps = shift, 0.0, 0.0, 0

    @property
    def factor(self) -> float:
        return (1 if self.steps % 2 else -1) / self.length

    def scalars(self) -> list[float]:
        """The state beside `ahead` and `current`, as JSON."""
        return [self.alpha, self.beta, self.length, self.steps]

    def resume(self, scalars: Sequence[float]) -> None:
        self.alpha, self.beta, self.length = scalars[:3]
        self.steps = int(scalars[3])

    def release(self) -> None:
        """Give up both vectors. No step can follow."""
        del self.ahead, self.current

    def fork(self) -> "Recurrence":
        """An independent copy."""
        other = copy.copy(self)
        other.ahead, other.current = scaled(1, self.ahead), scaled(1, self.current)
        return other

    def advance(self) -> tuple[float, float]:
        """Take a step and return (α_j, β_j). There is no step after β = 0."""
        info = np.finfo(self.current.dtype)
        a, b = 1.0, 0.0
        if self.steps:
            a, b = -1 / self.beta**2, self.alpha / self.beta**2
            # The lengths drift geometrically. A power of two brings them back without rounding.
            exponent = math.frexp(self.length / self.beta)[1]
            if abs(exponent) > info.maxexp // 8:
                self.current = rescale(2.0**-exponent, self.current)
                a *= 2.0**-exponent
        scalars = np.array([a, b, self.alpha], info.dtype)
        self.current, self.ahead, moments = _step(self.kernel, self.ahead, self.current, scalars)
        self.steps += 1
        shift = scalars[2]
        for again in reversed(range(_MEASUREMENTS)):
            square, overlap, rest = np.asarray(moments).tolist()
            offset, rest = (overlap / square, rest / square) if square else (math.nan, math.nan)
            self.alpha = float(shift) + offset
            spoilt = rest - offset**2 < _CANCELLATION * rest
            if not (spoilt and again) or abs(offset) <= 4 * float(info.eps) * abs(self.alpha):
                break
            shift = info.dtype.type(self.alpha)
            moments = _measure(self.current, self.ahead, shift)
        self.length, self.beta = math.sqrt(square), math.sqrt(max(rest - offset**2, 0))
        return self.alpha, self.beta
