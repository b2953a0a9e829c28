"""The unitary symmetries that a sector leaves unresolved, which hide level repulsion."""

import argparse
import shlex
import warnings
from collections.abc import Sequence

import numpy as np

from ..common.arguments import split_key
from ..common.types import SectorKey
from ..configurations.system import System
from ..fusion.paths import count_paths
from ..operators.equal_sectors import supports_to_keep
from ..operators.operator import Operator, terms_of
from ..operators.peierls import checked_fluxes
from ..operators.stabilisers import kept_rotation_sector, kept_sectors
from ..operators.term_sum import TermSum
from ..operators.terms.hopping import without_phases
from . import building


def kept_by(
    arguments: argparse.Namespace, H: Operator, keys: Sequence[SectorKey]
) -> dict[SectorKey, str]:
    """{sector: what keeps it}. It warns of those that a flag would resolve."""
    system, symmetry, kept = H.space.system, H.space.symmetry, _by_motions(arguments, H, keys)
    unresolved = [i for i in (0, 1) if system.lattice.periodic[i] and not symmetry.resolved[i]]
    if any(building.is_uniform(arguments, H.basis, axis) for axis in unresolved):
        kept = dict.fromkeys(keys, "a translation")
        lacking = "--momentum" + " in each direction" * any(symmetry.resolved)
        warnings.warn(
            f"without {lacking} the sectors are mixed, which hides level repulsion", stacklevel=1
        )
    if mixed := _mixed_ends(system):
        kept = dict.fromkeys(keys, "a loop round the ring")
        warnings.warn(
            f"without --ends the topological sectors {' and '.join(mixed)} are mixed, which hides "
            f"level repulsion: choose one, like --ends {shlex.quote(mixed[0])}",
            stacklevel=1,
        )
    return kept


def _by_motions(
    arguments: argparse.Namespace, H: Operator, keys: Sequence[SectorKey]
) -> dict[SectorKey, str]:
    terms, (t, flux) = terms_of(H), building.amplitudes_and_flux(arguments)
    assert isinstance(terms, TermSum)
    supports, fluxes = without_phases(terms, t).supports(), checked_fluxes(terms.target, flux)
    if supports is None:
        return {}
    symmetry, pairs = terms.target.symmetry.translations, list(map(split_key, keys))
    found: dict[SectorKey, str] = {}
    if momenta := [momentum for momentum, rotation in pairs if not rotation]:
        found.update(kept_sectors(symmetry, [supports], np.asarray(fluxes), momenta).items())
    kept = supports_to_keep(terms)
    for pair in pairs:
        if pair[1] and (kind := kept_rotation_sector(symmetry, kept, *pair)):
            found[pair] = kind
    return found


def _mixed_ends(system: System) -> list[str]:
    """The boundary charges that a ring or a ladder holds together, if there are several."""
    if system.ends is not None or system.lattice.periodic[1]:
        return []
    names = system.model.topological_part[0].charges
    present = np.flatnonzero(count_paths(system.model, system.counts).diagonal())
    return [f"{names[a]},{names[a]}" for a in present] if len(present) > 1 else []
