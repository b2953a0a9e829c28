"""`Basis`: the states of anyons on a lattice, in real space or in one sector."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from numpy.typing import DTypeLike

from ..arrays.traced import check_or_nan
from ..common.types import Array, Charge, Momentum, MomentumLike, Numbers, Rotation, RotationLike
from ..configurations.system import System
from ..fusion.trees import FusionSpace
from ..interface.states import checked_state
from ..lattices import Lattice
from ..models import AnyonModel
from ..runtime.devices import DevicesLike
from ..runtime.signals import reclaim_sigterm
from .product import Fusion, Sites, configuration, fusion_space, product_state
from .sector import Sector
from .setup import Setup


class Basis:
    """The states of a fixed set of anyons on a lattice. A state is a vector of `size` entries.

    Args:
        model: from `jaxanyons.models`.
        lattice: from `jaxanyons.lattices`.
        anyons: a count of the model's first non-vacuum charge, or {charge: count}.
        momentum: integers (nx, ny), for the sector T_x = exp(-2πi nx / Lx) and likewise in y.
            None in one place leaves that direction unresolved, as an open one must be.
        rotation: on a torus, (m, n) for the sector m of the turn by 2π/n, in which `rotation` is
            exp(-2πi (m + Σ h) / n). A plain m takes the largest n that keeps the lattice, the model
            and the momentum. Every term must have that symmetry. The sector may have no states.
        field: the flux quanta through the lattice, or {charge: quanta}: the default of `hopping`.
            On a torus, `momentum` then names a sector of the magnetic translations, X by
            Lx / gx cells and Y by Ly / gy cells, where gx = gcd(field, Lx) and likewise gy. With q
            the denominator of N field / (gx gy), it has X = exp(-2πi nx / gx) and
            Y^q = exp(-2πi ny q / gy).
        ends: where x is open, the charges (left, right) at its ends; both vacuum by default. On a
            disk, (vacuum, total charge). Where only x is periodic, the charges (below, above)
            inside the two boundaries; by default all the sectors (a, a) together.
        hard_core: if False, anyons that are mutual bosons may share a site.
        dtype: complex128 or complex64. The default is complex128, but for a TPU or 32-bit mode.
        devices: a count, a list or a Mesh of JAX devices, over which each state is split.
        sharded: if True, a state is a `jax.Array` that stays split over the `devices`: its `dim`
            amplitudes, and then zeros up to `size`. Otherwise it is gathered on the host.

    Example:
        >>> import jaxanyons as ja
        >>> ja.Basis(ja.models.fibonacci(), ja.lattices.square(7, 7), 2, momentum=(0, 1)).dim
        72
    """

    def __init__(
        self,
        model: AnyonModel,
        lattice: Lattice,
        anyons: int | Mapping[Charge, int],
        *,
        momentum: MomentumLike = None,
        rotation: RotationLike = None,
        field: float | Mapping[Charge, float] = 0,
        ends: Sequence[Charge] | None = None,
        hard_core: bool = True,
        dtype: DTypeLike | None = None,
        devices: DevicesLike = None,
        sharded: bool = False,
    ) -> None:
        system = System(model, lattice, anyons, ends, hard_core, field)
        setup = Setup.of(system, momentum, dtype, devices, sharded)
        reclaim_sigterm()
        if not system.hard_core and system.n_anyons > 1 and not system.can_share_a_site():
            warnings.warn(
                f"hard_core=False changes nothing for {system.describe_anyons()}: only mutual "
                "bosons can share a site, and no two of these are",
                stacklevel=2,
            )
        self._sector = Sector.if_it_fits(*setup.with_sector(momentum, rotation))

    @property
    def dim(self) -> int:
        return self._sector.dim

    @property
    def size(self) -> int:
        """The length of a state: `dim`, or if it is `sharded` a multiple of the devices' number."""
        return self._sector.size

    @property
    def model(self) -> AnyonModel:
        return self._sector.system.model

    @property
    def lattice(self) -> Lattice:
        return self._sector.system.lattice

    @property
    def anyons(self) -> dict[str, int]:
        """{charge: count}."""
        system = self._sector.system
        return {self.model.charges[a]: system.counts[a] for a in system.listed}

    @property
    def momentum(self) -> Momentum | None:
        """Reduced to one of `momenta`; None in real space."""
        return self._sector.momentum

    @property
    def rotation(self) -> Rotation | None:
        """(m, n) with 0 ≤ m < n, or None where no turn is resolved."""
        return self._sector.symmetry.rotation(self._sector.number)

    @property
    def momenta(self) -> list[Momentum | None]:
        """Every momentum of this system, in the order of `sweep`; [None] in real space."""
        return self._sector.symmetry.momenta()

    @property
    def dtype(self) -> np.dtype:
        return self._sector.dtype

    def product_state(self, sites: Sites, fusion: Fusion = None) -> jax.Array:
        """The normalised state with anyons on `sites`. In a sector, its projection there.

        Args:
            sites: a list of sites, taken by the species in the order of `anyons`, or
                {charge: list of sites}.
            fusion: one tree of `fusion_space(sites).trees`, {tree: amplitude}, or a list or array
                with an amplitude for every tree. A tuple is always read as a tree. For a built-in
                model the default is the equal superposition of all trees. That depends on the
                gauge, so a model from a file has a default only where there is one tree.
        """
        return product_state(self._sector, configuration(self._sector.system, sites), fusion)

    def fusion_space(self, sites: Sites | None = None) -> FusionSpace:
        """The trees and paths of anyons on `sites`, which only a mixture needs to name."""
        system = self._sector.system
        if sites is not None:
            return fusion_space(self._sector.rows, configuration(system, sites))
        if len(system.counts) > 1:
            raise ValueError("a mixture's fusion space depends on the anyons' order: give sites")
        return FusionSpace(self._sector.rows.braiding.generators.space(system.order))

    def density(self, psi: Numbers, charge: Charge | None = None) -> jax.Array:
        """<ψ|n_i|ψ>, of all anyons or of one charge, in an array of `lattice.shape`."""
        sector = self._sector
        return sector.density(sector.embed(checked_state(sector, psi, entries="finite")), charge)

    def __vector_space__(self) -> Sector:
        return self._sector

    def __density_observer__(self, space: Sector) -> Callable[[jax.Array], Array]:
        """`density` for the working vectors of `evolve`. It gathers nothing from the devices."""
        error = f"observe belongs to {self!r}, but H is for {space}"
        valid = check_or_nan(space.is_same(self._sector), 1, error)
        return lambda vector: valid * self._sector.density(vector)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis):
            return False
        # The fields count even in real space, or jit would take one static basis for the other.
        ours, theirs = self._sector, other._sector
        return bool(ours.is_same(theirs)) and ours.system.own_fields == theirs.system.own_fields

    def __hash__(self) -> int:
        return hash((self._sector.setup, self._sector.number))

    def __str__(self) -> str:
        return str(self._sector)

    def __repr__(self) -> str:
        return f"<Basis: {self}>"


def sector_of(basis: object, name: str = "basis") -> Sector:
    """The `Sector` that a `Basis` wraps."""
    if not isinstance(basis, Basis):
        raise TypeError(f"{name} must be a jaxanyons.Basis, got {type(basis).__name__}")
    return basis.__vector_space__()


def basis_of(sector: Sector) -> Basis:
    """The `Basis` of a sector. Its arrays are concrete, even if those of `sector` are not."""
    basis = Basis.__new__(Basis)
    basis._sector = Sector.of(sector.setup, sector.number)
    return basis
