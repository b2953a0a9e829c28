"""What the analyses share: checks on their arguments, and axes to draw on."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays.numbers import host_array
from ..arrays.traced import in_traced_code
from ..interface.protocols import LinearMap, linear_map
from ..runtime.forks import require_jax

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # it is slow to import
    Axes = Any


def host_reals(name: str, values: object) -> np.ndarray:
    """`values` as a new host array of finite float64."""
    array = host_array(name, values, "real numbers")
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real numbers, got {values!r:.60}")
    return array


def require_eager(name: str, H: LinearMap, *states: object) -> None:
    """Check H for an analysis whose steps are chosen on the host."""
    require_jax()
    if in_traced_code(linear_map(H), states):
        raise TypeError(
            f"{name} chooses its steps on the host, so it cannot run under jit, vmap or grad"
        )
    H.require_hermitian()


def axes(ax: Axes | None) -> Axes:
    """`ax`, or for None the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]
