"""Creating a pair of anyons on a bond, or one ordinary particle on a site."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from ...arrays.traced import product
from ...common.types import Array, Numbers
from ...configurations.system import System
from ...kernels.table import Table
from ...models import AnyonModel
from ...runtime.devices import Devices
from ...space.basis import Basis, sector_of
from ...space.rows import Rows, kept_with_rows
from ...space.sector import Sector, rows_of
from ...space.setup import Setup
from ...symmetry.group import Symmetry
from ...tables.building import TableForm, build_map_table, table_form
from ...tables.export import Blocks, hop_blocks, listed_blocks
from ...tables.map_hops import ListedMap
from ...tables.passes import listed_passes
from ..bonds import invariant, most_bonded_pairs, on_grid, per_bond
from ..operator import Operator, single_map
from ..term import Term
from .removals import list_removals
from .unfolding import unfolding


def pair_creation(source: Basis | None, target: Basis, weights: Numbers = 1.0) -> Operator:
    """Σ_bonds w B, where B puts a and ā, in the vacuum channel, on the ends of an empty bond.

    B†B projects on the empty bond, and BB† on that pair in that channel. The charges are those that
    `target` has beyond `source`. The first in `model.charges` goes on the bond's start. The phase
    is that of a pair made along +x and turned to the bond's direction, by an angle in (-π, π].

    Args:
        source: None stands for no anyons, at momentum 0. Its states are the charges round the loop
            where x is periodic; otherwise it has one.
        weights: a number, one for each bond of the cell, or (Lx, Ly, bonds per cell). From sector k
            to sector k + q, those of the cell R are multiplied by exp(iq·R). In a field, R is the
            corner of the cell's period, and they gain the phase of the translation by R too.

    With a `rotation` in either basis it is the block of that sum between the two sectors, so only
    the part of the weights with the right angular momentum counts.

    Example:
        >>> import jaxanyons as ja
        >>> model, lattice = ja.models.fibonacci(), ja.lattices.square(3, 3)
        >>> two, four = (ja.Basis(model, lattice, n, momentum=(0, 0)) for n in (2, 4))
        >>> ja.pair_creation(two, four, weights=(1, -1)).shape
        (98, 12)
    """
    fewer, more, added = _checked_bases(source, target)
    if len(added) != 2 or added[1] != more.system.model.antiparticle(added[0]):
        raise _wrong_anyons("an anyon and its antiparticle", fewer, more)
    return _map(fewer, more, added, per_bond(more, "weights", weights))


def creation(source: Basis | None, target: Basis, amplitudes: Numbers = 1.0) -> Operator:
    """Σ_sites u_i c†_i, for the ordinary boson or fermion that `target` has beyond `source`.

    Args:
        source: None stands for no particles.
        amplitudes: a number, or an array of the lattice's shape; (L,) for a chain. From sector k to
            sector k + q, they gain the phases of `pair_creation`.
    """
    fewer, more, added = _checked_bases(source, target)
    if len(added) != 1:
        raise _wrong_anyons("one particle", fewer, more)
    require_ordinary(more.system.model, added[0], "pair_creation")
    values = on_grid(
        more, "amplitudes", amplitudes, more.system.lattice.shape, "the lattice's shape"
    )
    return _map(fewer, more, added, invariant(more, "amplitudes", values))


def require_ordinary(model: AnyonModel, charge: int, instead: str) -> None:
    if model.topological_part[1][charge]:
        raise ValueError(
            f"{model.charges[charge]} is an anyon of {model.name}, and nothing local makes or "
            f"removes one alone: use {instead}. Only ordinary particles come singly."
        )


def cell_wave(fewer: Sector, more: Sector) -> np.ndarray:
    """exp(iq·R), (Lx, Ly, 1), with q the momentum that is added and R the corner of a period."""
    q, symmetry = more.wave_numbers - fewer.wave_numbers, more.symmetry
    shifts = np.moveaxis(np.indices(symmetry.lattice.size), 0, -1) // symmetry.steps
    phase_over_2pi = shifts * q % symmetry.periods / symmetry.periods
    return np.exp(2j * np.pi * phase_over_2pi.sum(axis=-1, keepdims=True))


def gauge_wave(more: Sector, added: tuple[int, ...]) -> np.ndarray:
    """The phase that X gives to the added anyons, on the way from the first period to each place.

    The shape is (Lx, Ly, sites or bonds per cell). With no field, all are 1.
    """
    lattice, gauge = more.system.lattice, more.symmetry.gauge
    links, sites = lattice.links, np.arange(lattice.n_sites).reshape(*lattice.size, -1)
    places = (links.start, links.end) if len(added) == 2 else (sites,)
    return gauge.factors(np.sum(list(map(gauge.from_first_period, added, places)), axis=0))


def to_subgroup(sector: Sector, target: Sector) -> Operator:
    """The isometry that writes the states of a sector in one that resolves fewer translations."""
    scale = math.sqrt(target.symmetry.size / sector.symmetry.size)
    return single_map(sector, target, Creation((), sector.setup), np.full(1, scale))


@dataclass(frozen=True)
class Creation(Term):
    """Adds anyons to those of `source`. It has a coupling for each bond, or for each site.

    If it adds none, it has one coupling, and its target has only some of the source's translations.
    """

    added: tuple[int, ...]
    source: Setup

    def label(self, system: System) -> str:
        return ("to_subgroup", "creation", "pair_creation")[len(self.added)]

    def norm_bound(self, rows: Rows) -> float:
        """By Schur's test, from the most ways to add the anyons and to take them out again."""
        lattice = rows.system.lattice
        if len(self.added) == 1:
            return math.sqrt(lattice.n_sites * rows.system.n_anyons)
        return math.sqrt(math.prod(lattice.size) * len(lattice.bonds) * most_bonded_pairs(rows))

    def table(self, rows: Rows) -> Table:
        return _map_table(rows, self, table_form(rows.layout))

    def blocks(self, rows: Rows, characters: np.ndarray, couplings: np.ndarray) -> Blocks:
        lister = ListedMap(rows, list_removals(rows_of(self.source), rows, self.added, Devices()))
        return partial(hop_blocks, partial(listed_blocks, lister), characters, couplings.ravel())


@kept_with_rows
def _map_table(rows: Rows, term: Creation, form: TableForm) -> Table:
    hops = list_removals(rows_of(term.source), rows, term.added, rows.layout.devices)
    there, back = ListedMap(rows, hops), ListedMap(rows, hops.adjoint())
    return build_map_table((there, listed_passes(there)), (back, listed_passes(back)), form)


def _map(fewer: Sector, more: Sector, added: tuple[int, ...], values: Array) -> Operator:
    if fewer.symmetry.order > 1:
        return _map(fewer.without_rotation(), more, added, values) @ unfolding(fewer)
    if more.symmetry.order > 1:
        return unfolding(more).adjoint() @ _map(fewer, more.without_rotation(), added, values)
    with np.errstate(over="ignore"):
        wave = cell_wave(fewer, more) * gauge_wave(more, added)
        couplings = product(more.dtype, more.symmetry.every_period(values), wave)
    return single_map(fewer, more, Creation(added, fewer.setup), couplings)


def _checked_bases(source: object, target: object) -> tuple[Sector, Sector, tuple[int, ...]]:
    """Both, and the charges that are added, ascending; none if any is taken away."""
    more = sector_of(target, "target")
    if source is None:
        if not more.system.without_anyons().fusion_dim:
            raise ValueError(
                "source must have a state, but an empty lattice has none with unlike ends"
            )
        return Sector.of(more.setup.without_anyons(), 0), more, tuple(sorted(more.system.order))
    fewer = sector_of(source, "source")
    shared = [f"system.{name}" for name in ("model", "lattice", "ends", "hard_core")]
    for name in (*shared, "symmetry.resolved", "dtype", "devices", "sharded"):
        if attrgetter(name)(fewer.setup) != attrgetter(name)(more.setup):
            what = name.removeprefix("system.").replace(
                "symmetry.resolved", "directions with a momentum"
            )
            raise ValueError(
                f"source and target must have the same {what}: got {fewer}; and {more}"
            )
    _require_one_group(fewer.symmetry, more.symmetry)
    before, after = Counter(fewer.system.order), Counter(more.system.order)
    return fewer, more, () if before - after else tuple(sorted((after - before).elements()))


def _require_one_group(source: Symmetry, target: Symmetry) -> None:
    before, after = source.fields, target.fields
    if any(before[charge] != after[charge] for charge in before.keys() & after.keys()):
        raise ValueError(f"source and target must have the same field: got {source}; and {target}")
    if source.periods != target.periods:
        raise ValueError(
            "source and target must have the same magnetic translations, but their momenta count "
            f"modulo {source.periods} and {target.periods}. Give None for the momentum where these "
            "differ. If the new charge has a field of its own, give the source that field too, and "
            "a count of 0."
        )


def _wrong_anyons(expected: str, fewer: Sector, more: Sector) -> ValueError:
    before = fewer.system.describe_anyons() if fewer.system.n_anyons else "none"
    return ValueError(
        f"target must have the anyons of source and {expected}, but source has {before} and target "
        f"has {more.system.describe_anyons()}. To take anyons away, use .adjoint()."
    )
