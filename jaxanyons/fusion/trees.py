"""The paper's left-nested fusion trees, and their map to label paths."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..arrays.numbers import host_array
from ..common.types import Numbers
from ..runtime import memory
from .paths import PathSpace, path_label
from .recoupling import Recoupling

# The names of the charges, and in a model with multiplicities the vertex indices after them.
Label: TypeAlias = tuple[str | tuple[int, ...], ...]


class FusionSpace:
    """The fusion states of anyons in a given order, as trees and as label paths.

    In tree (f_1, .., f_(N-1)), anyons 1 and 2 fuse to f_1, that and anyon 3 to f_2, and so on.
    Where paths are closed a last entry f_N names the charge on the loop. A path (x_0, .., x_N) has
    x_i in x_(i-1) × a_i. They are related by

        <path|tree> = δ(x_0, f_N) Π_k conj(F[x_0, f_(k-1), a_(k+1), x_(k+1)][x_k, f_k]).

    In a model with multiplicities, each label ends with the tuple of its vertex indices.
    """

    def __init__(self, space: PathSpace) -> None:
        self._space = space

    @property
    def dim(self) -> int:
        """The number of fusion states."""
        return self._space.dim

    @cached_property
    def paths(self) -> tuple[Label, ...]:
        """The label of each path."""
        paths = self._space.paths
        return self._named(np.hstack([paths[:, :1], paths[:, 1::2]]), paths[:, 2::2])

    @cached_property
    def trees(self) -> tuple[Label, ...]:
        """The label of each tree."""
        return self._named(self._recoupling.charges, self._recoupling.vertices)

    def to_paths(self, amplitudes: Numbers) -> np.ndarray:
        """Amplitudes on `trees`, (dim, ..), as amplitudes on `paths`."""
        return self._converted(self._recoupling.to_paths, amplitudes)

    def to_trees(self, amplitudes: Numbers) -> np.ndarray:
        """Amplitudes on `paths`, (dim, ..), as amplitudes on `trees`."""
        return self._converted(self._recoupling.to_trees, amplitudes)

    def _converted(
        self, convert: Callable[[np.ndarray], np.ndarray], amplitudes: Numbers
    ) -> np.ndarray:
        array = host_array("fusion amplitudes", amplitudes)
        if array.ndim not in (1, 2) or len(array) != self.dim:
            raise ValueError(
                f"there are {self.dim} fusion states, but the amplitudes have shape {array.shape}"
            )
        columns = array.astype(complex, copy=False).reshape(self.dim, -1)
        return (convert(columns) if columns.size else columns).reshape(array.shape)

    @cached_property
    def _recoupling(self) -> Recoupling:
        return Recoupling(self._space)

    def _named(self, charges: np.ndarray, vertices: np.ndarray) -> tuple[Label, ...]:
        memory.require(
            30 * (charges.size + vertices.size),
            f"naming {memory.count_text(self.dim)} fusion states",
            "Use fewer anyons, or give amplitudes in place of names.",
        )
        model = self._space.labels
        names = np.array(model.charges, dtype=object)[charges].tolist()
        if model.fusion_rules.max() == 1:
            return tuple(map(tuple, names))
        return tuple((*n, tuple(v)) for n, v in zip(names, vertices.tolist(), strict=True))

    def __repr__(self) -> str:
        charges = ", ".join(self._space.model.charges[a] for a in self._space.order)
        return f"<FusionSpace of ({charges}): dim={self.dim}>"


def label_name(space: FusionSpace, charge: object) -> str:
    """A user's charge as it is written in `space.trees` and `space.paths`."""
    paths = space._space
    return paths.labels.charges[path_label(paths.model, charge)]
