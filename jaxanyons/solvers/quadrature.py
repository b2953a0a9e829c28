"""Lanczos quadrature: <v|f(H)|v> ≈ Σ weights f(poles), from two working vectors.

See Golub and Meurant, "Matrices, Moments and Quadrature" (2010). The recurrence is not
reorthogonalised. Rounding then repeats converged poles, but the copies share the weight of the
level, so that sums over the poles stay accurate.
"""

from collections.abc import Iterable, Iterator

import jax

from ..interface.protocols import LinearMap
from .lanczos import Recurrence
from .precision import epsilon
from .throttle import Throttle


def lanczos_coefficients(
    H: LinearMap, start: jax.Array, stops: Iterable[int], throttle: Throttle | None = None
) -> Iterator[tuple[float, float]]:
    """Yield (α, β) for each step from a nonzero vector, whose buffer is used up.

    The device runs to each of the ascending step numbers `stops` before the host waits for it.
    This ends at the last of them, or earlier if the Krylov space closes.
    """
    lanczos = Recurrence(H, start, throttle)
    rounding = 4 * epsilon(H.space.dtype) * float(H.norm_bound())
    for stop in stops:
        while lanczos.steps < stop:
            lanczos.advance()
        for alpha, beta in lanczos.read():
            yield alpha, beta
            if beta <= rounding:
                return
