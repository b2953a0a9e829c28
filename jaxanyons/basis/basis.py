"""`Basis`: the states of anyons on a lattice, in real space or in one momentum sector."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._devices import checked_devices
from ..fusion.trees import FusionSpace
from ..lattices import Lattice
from ..models import AnyonModel
from . import sizes, states
from .occupation import occupation_moment
from .placement import Placement
from .product import configuration, fusion_space, product_state
from .space import Space, SpaceKey
from .system import Momentum, System


class Basis:
    """The states of a fixed set of anyons on a lattice. A state is a vector of `dim` entries.

    Args:
        model: from `jaxanyons.models`.
        lattice: from `jaxanyons.lattices`.
        anyons: a count of the model's first non-vacuum charge, or {charge: count}.
        momentum: integers (nx, ny), for the sector T_x = exp(-2πi nx / Lx) and likewise in y.
            None in one place leaves that direction unresolved, as an open one must be.
        ends: where x is open, the charges (left, right) at its ends; both vacuum by default. On a
            disk, (vacuum, total charge).
        hard_core: if False, anyons that are mutual bosons may share a site.
        dtype: complex128 (the default in 64-bit mode) or complex64.
        devices: a count, a list or a Mesh of JAX devices, over which the rows are split.

    Example:
        >>> import jaxanyons as ja
        >>> ja.Basis(ja.models.fibonacci(), ja.lattices.square(7, 7), 2, momentum=(0, 1)).dim
        72
    """

    def __init__(
        self,
        model: AnyonModel,
        lattice: Lattice,
        anyons: int | Mapping[Any, int],
        *,
        momentum: Any = None,
        ends: Any = None,
        hard_core: bool = True,
        dtype: Any = None,
        devices: Any = None,
    ) -> None:
        system = System(model, lattice, anyons, momentum, ends, hard_core)
        key = SpaceKey(system, checked_dtype(dtype), Placement(checked_devices(devices)))
        self._momentum = system.sector(momentum)
        self._listed = system.listed
        if not key.is_built():
            sizes.require_room(system, self._momentum, key.dtype, key.placement)
        self._space = key.space()
        if self._space.layout.wide and not _has_64_bits():
            raise ValueError(
                f"dimension {self.dim:,} needs 64-bit indices, but JAX's 64-bit mode is off: "
                "unset JAX_ENABLE_X64 (dtype=complex64 still works), or use more devices"
            )

    @classmethod
    def _of(cls, space: Space, momentum: Momentum | None, listed: tuple[int, ...]) -> "Basis":
        basis = cls.__new__(cls)
        basis._space, basis._momentum, basis._listed = space, momentum, listed
        return basis

    @property
    def dim(self) -> int:
        return self._space.dim(self._momentum)

    @property
    def model(self) -> AnyonModel:
        return self._space.system.model

    @property
    def lattice(self) -> Lattice:
        return self._space.system.lattice

    @property
    def anyons(self) -> dict[str, int]:
        """{charge: count}."""
        return {self.model.charges[a]: self._space.system.counts[a] for a in self._listed}

    @property
    def momentum(self) -> Momentum | None:
        """Reduced modulo the lattice; None in real space."""
        return self._momentum

    @property
    def dtype(self) -> np.dtype:
        return self._space.dtype

    def product_state(self, sites: Any, fusion: Any = None) -> jax.Array:
        """The normalised state with anyons on `sites`. In a sector, its projection there.

        Args:
            sites: a list of sites, taken by the species in the order of `anyons`, or
                {charge: list of sites}.
            fusion: by default the equal superposition of all trees. Otherwise one tree of
                `fusion_space(sites).trees`, {tree: amplitude}, or a list or array with an
                amplitude for every tree. A tuple is always read as a tree.
        """
        occupied = configuration(self._space.system, self._listed, sites)
        state = product_state(self._space, self._momentum, occupied, fusion)
        placement = self._space.placement
        return placement.put([state]) if placement.parts == 1 else state  # type: ignore[return-value]

    def fusion_space(self, sites: Any = None) -> FusionSpace:
        """The trees and paths of anyons on `sites`, which only a mixture needs to name."""
        system = self._space.system
        if sites is not None:
            return fusion_space(self._space, configuration(system, self._listed, sites))
        if len(system.counts) > 1:
            raise ValueError("a mixture's fusion space depends on the anyons' order: give sites")
        return FusionSpace(self._space.rows.braiding.generators.space(system.order))

    def density(self, psi: Any, charge: Any = None) -> jax.Array:
        """<ψ|n_i|ψ>, of all anyons or of one charge, in an array of `lattice.shape`."""
        return self._density(self._embed(self._checked(psi)), charge)

    def _density(self, vector: jax.Array, charge: Any = None) -> jax.Array:
        cell = self._moment(vector, charge)
        return jnp.tile(cell, (*self._space.system.periods, 1)).reshape(self.lattice.shape)

    def _moment(self, vector: jax.Array, *charges: Any) -> jax.Array:
        space, system = self._space, self._space.system
        shape = (*self.lattice.size, len(self.lattice.sites))
        anyons = tuple(self._anyons_of(charge) for charge in charges)
        sector = space.sector(self._momentum)
        return occupation_moment(
            space.layout, shape, system.periods, anyons, sector, space.sites, vector
        )

    def _anyons_of(self, charge: Any) -> tuple[int, ...]:
        order = self._space.system.order
        wanted = order if charge is None else [self._space.system.present(charge)]
        return tuple(i for i, a in enumerate(order) if a in wanted)

    def _checked(self, psi: Any) -> Any:
        state = psi if isinstance(psi, jax.Array) else np.asarray(psi)
        if state.dtype.kind not in "iufc":
            raise TypeError(f"a state must be an array of numbers, got {type(psi).__name__}")
        if state.shape != (self.dim,):
            raise ValueError(f"a state of this basis has shape ({self.dim},), got {state.shape}")
        if not isinstance(state, jax.core.Tracer):
            xp = jnp if isinstance(state, jax.Array) else np
            with jax.ensure_compile_time_eval():
                if not xp.isfinite(state).all():
                    raise ValueError("the state has entries that are NaN or infinite")
        return state

    def _in_sector(self, momentum: Any) -> "Basis":
        return Basis._of(self._space, self._space.system.sector(momentum), self._listed)

    def _embed(self, state: Any) -> jax.Array:
        return self._space.embed(lambda: self._momentum, state)

    def _extract(self, vector: jax.Array) -> jax.Array:
        return self._space.extract(lambda: self._momentum, self.dim, vector)

    def _system(self) -> dict[str, Any]:
        momentum = None if self._momentum is None else list(self._momentum)
        return {**self._space.system.identity(), "momentum": momentum}

    def _stored_layout(self) -> dict[str, np.ndarray]:
        return states.stored_layout(self._space)

    def _to_stored(self, vector: jax.Array) -> np.ndarray:
        flat = self._extract(vector) if self._space.placement.parts > 1 else vector
        return states.to_stored(self._space, self._momentum, np.asarray(flat)[: self.dim])

    def _from_stored(self, stored: np.ndarray, layout: Mapping[str, np.ndarray]) -> jax.Array:
        return self._embed(states.from_stored(self._space, self._momentum, stored, layout))

    def __vector_space__(self) -> Any:
        return _Vectors(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """For multiprocessing: the description travels, and the tables are built again."""
        return _rebuilt, (self._space.key, self._momentum, self._listed)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Basis) and self._space.key == other._space.key
        return same and self._momentum == other._momentum  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self._space.key, self._momentum))

    def __str__(self) -> str:
        system, placement = self._space.system, self._space.placement
        parts = [f"{system.describe_anyons()} on a {self.lattice}"]
        if system.ends is not None:
            names = self.model._topological[0].charges
            parts.append(f"ends=({names[system.ends[0]]}, {names[system.ends[1]]})")
        parts += ["shared sites"] * (not system.hard_core)
        parts += [f"momentum={self._momentum}"] * (self._momentum is not None)
        parts += [f"dim={self.dim:,}", str(self.dtype)]
        return ", ".join(parts + [f"{placement.parts} devices"] * (placement.parts > 1))

    def __repr__(self) -> str:
        return f"<Basis: {self}>"


def _rebuilt(key: SpaceKey, momentum: Momentum | None, listed: tuple[int, ...]) -> Basis:
    return Basis._of(key.space(), momentum, listed)


def _has_64_bits() -> bool:
    return jax.dtypes.canonicalize_dtype(np.complex128) == np.complex128


def checked_dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(np.complex128 if _has_64_bits() else np.complex64)
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        raise TypeError(f"dtype must be complex128 or complex64, got {dtype!r}") from None
    if chosen not in (np.complex64, np.complex128):
        raise ValueError(f"dtype must be complex128 or complex64, got {chosen}")
    if chosen == np.complex128 and not _has_64_bits():
        raise ValueError(
            "complex128 precision needs JAX's 64-bit mode, which is off: "
            "unset JAX_ENABLE_X64, or use dtype=complex64"
        )
    return chosen


class _Vectors:
    """A basis or an operator as a `VectorSpace`."""

    def __init__(self, owner: Any) -> None:
        self._owner, self.dtype = owner, owner.dtype
        self.dim = owner.dim if isinstance(owner, Basis) else owner.shape[0]
        placement = owner._space.placement
        self.spans_processes = len(placement.own_parts) < placement.parts

    @property
    def momentum(self) -> Any:
        return self._owner.momentum if isinstance(self._owner, Basis) else self._owner._sector()

    def in_sector(self, momentum: Any) -> "_Vectors":
        return _Vectors(self._owner._in_sector(momentum))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._owner, "_system" if name == "describe" else f"_{name}")


def system_of(basis: Basis) -> System:
    return basis._space.system
