"""The anyonic entanglement of a range of columns with the rest of the lattice."""

import dataclasses
import math

import numpy as np
from matplotlib.axes import Axes
from scipy import linalg, special

from ..common.arguments import real
from ..common.types import Numbers
from ..interface.states import checked_state
from ..lattices import Lattice
from ..operators.maps.unfolding import unfolding
from ..space.basis import Basis, sector_of
from ..space.bipartition import Bipartition
from ..space.real_space import RealSpaceState
from ._common import axes

Block = tuple[tuple[int, ...], str | tuple[str, str]]
# Schmidt values below this many roundings of the state are noise.
_NOISE = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Entanglement:
    """The reduced state of a region.

    Attributes:
        spectrum: {(numbers, charge): its probabilities p, descending}, which together sum to 1.
            `numbers` counts the region's anyons of each charge, in the order of `basis.anyons`.
            `charge` is what they fuse to; where y is periodic it is the pair (left, right) of
            the charges through the region's two edges. Values lost in rounding are left out.
    """

    spectrum: dict[Block, np.ndarray]
    _dimensions: dict[Block, float]

    @property
    def entropy(self) -> float:
        """S = -Σ p ln p + Σ_c p_c ln d_c, where p_c is the probability of the charge c."""
        return self.renyi(1)

    def renyi(self, order: float) -> float:
        """S_n = ln(Σ d (p / d)^n) / (1 - n) for n = `order`, from 0 to infinity. S_1 = S."""
        if not (order := real("order", order)) >= 0:
            raise ValueError(f"order must be at least 0, got {order!r}")
        p = np.concatenate(list(self.spectrum.values()))
        levels = np.concatenate([np.log(self._dimensions[b] / q) for b, q in self.spectrum.items()])
        if order == 1:
            return float(p @ levels)
        if order == math.inf:
            return float(levels.min())
        exponents = (1 - order) * levels
        if np.abs(exponents).max() < 1:  # near order 1, where the sum is close to 1
            return float(np.log1p(p @ np.expm1(exponents)) / (1 - order))
        return float(special.logsumexp(exponents, b=p) / (1 - order))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the levels -ln p against the number of anyons, by charge. Returns the axes."""
        ax = axes(ax)
        charges = list(dict.fromkeys(charge for _, charge in self.spectrum))
        width, lines = 0.8 / len(charges), {}
        for i, charge in enumerate(charges):
            own = [(sum(n), p) for (n, c), p in self.spectrum.items() if c == charge]
            left = np.concatenate([np.full(len(p), n - 0.4 + i * width) for n, p in own])
            levels = -np.log(np.concatenate([p for _, p in own]))
            name = charge if isinstance(charge, str) else f"({charge[0]}, {charge[1]})"
            lines[name] = ax.hlines(levels, left, left + 0.9 * width, colors=f"C{i}", label=name)
        counts = sorted({sum(n) for n, _ in self.spectrum})
        ax.set(xlabel="anyons in the region", ylabel=r"$-\ln p$", xticks=counts)
        legend = ax.legend(
            lines.values(),
            [""] * len(lines),
            title="charge",
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        # As a label, a name that starts with _ would be left out, and one with $ be typeset.
        for text, name in zip(legend.get_texts(), lines, strict=True):
            text.set(text=name, parse_math=False)
        return ax

    def __repr__(self) -> str:
        count = sum(map(len, self.spectrum.values()))
        return (
            f"Entanglement(entropy={self.entropy:.10g}, "
            f"spectrum: {count:,} values in {len(self.spectrum)} blocks)"
        )


def entanglement(basis: Basis, psi: Numbers, columns: range) -> Entanglement:
    """S = -Σ p ln p + Σ_c p_c ln d_c: the anyonic entropy of some columns, with its spectrum.

    The p are the eigenvalues of the region's density matrix, and c is the total charge of its
    anyons (Bonderson, Knapp and Patel). Where y is periodic, each cut adds the ln d of the charge
    through it. `psi` is normalised first. The work is done on the host, block by block.

    Args:
        psi: a state of `basis`, in real space or in a sector.
        columns: a range of cells in x. Where x is periodic it may cross the seam, as
            range(-2, 2) does, and must leave a column out.

    Returns:
        `.entropy`, `.renyi(order)`, `.spectrum` by particle numbers and charge, and `.plot()`.

    Example:
        >>> import jaxanyons as ja
        >>> pair = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(2, periodic=False), 2)
        >>> ja.entanglement(pair, pair.product_state([0, 1]), range(1))
        Entanglement(entropy=0.4812118251, spectrum: 1 values in 1 blocks)
    """
    sector, lattice = sector_of(basis), basis.lattice
    _require_region(lattice, columns)
    if sector.symmetry.order > 1:  # the host would need a word for nearly every configuration
        whole = unfolding(sector)
        sector, psi = whole.space, whole @ checked_state(sector, psi, entries="not all zero")
    state, labels = RealSpaceState(sector, psi, "entanglement"), basis.model.topological_part[0]
    # The open end of a cylinder is no cut.
    cuts = [lattice.periodic[0] or 0 < x < lattice.size[0] for x in (columns.start, columns.stop)]
    spectrum, dimensions = {}, {}
    for counts, charges, matrix in Bipartition(state, columns).blocks():
        # The transpose is in LAPACK's order, so it is not copied.
        values = linalg.svdvals(matrix.T, overwrite_a=True, check_finite=False) / state.norm
        if len(values := values[values > _NOISE * np.finfo(basis.dtype).eps]):
            names = [labels.charges[c] for c in charges]
            block: Block = counts, (names[0], names[1]) if lattice.periodic[1] else names[0]
            own = labels.quantum_dimensions[list(charges)]
            dimensions[block] = float(np.prod(own[cuts] if lattice.periodic[1] else own))
            spectrum[block] = values**2
    total = sum(p.sum() for p in spectrum.values())
    return Entanglement({block: p / total for block, p in spectrum.items()}, dimensions)


def _require_region(lattice: Lattice, columns: object) -> None:
    length = lattice.size[0]
    if not isinstance(columns, range):
        raise TypeError(f"columns must be a range, like range({length // 2}), got {columns!r}")
    if columns.step != 1 or not columns:
        raise ValueError(f"columns must be one or more neighbours, in steps of 1, got {columns}")
    if not lattice.periodic[0] and (columns.start < 0 or columns.stop > length):
        raise ValueError(f"columns must lie in range({length}), since x is open, got {columns}")
    if lattice.periodic[0] and columns.stop - columns.start >= length:
        raise ValueError(
            f"columns must leave out some of the {length}, or there is no cut: got {columns}"
        )
