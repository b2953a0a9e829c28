"""What goes with the complex conjugation of path amplitudes: a phase for each vertex."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..models.conjugation import vertex_phases
from .generators import Letter
from .paths import PathSpace


def phases_of_paths(space: PathSpace, mirrors: bool) -> np.ndarray | None:
    """The `vertex_phases` for the anyons of a path space."""
    return vertex_phases(space.labels, tuple(sorted(space.charges)), mirrors)


def conjugation_of_paths(mirrors: bool) -> Letter:
    """D, which acts on conjugated amplitudes. If it `mirrors`, that is y → -y."""
    return Letter((), None, 0, whole=_VertexPhases(mirrors))


@dataclass(frozen=True)
class _VertexPhases:
    mirrors: bool

    def __call__(self, space: PathSpace) -> sparse.csr_array:
        angles, total = phases_of_paths(space, self.mirrors), np.zeros(space.dim)
        assert angles is not None
        for i, charge in enumerate(space.charges):
            total += angles[space.label(i), charge, space.label(i + 1)]
        return sparse.csr_array(sparse.diags(np.exp(1j * total)))
