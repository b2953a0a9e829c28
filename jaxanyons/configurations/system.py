"""What is simulated: a user's description, checked for physical sense. Nothing is built here."""

import copy
import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np

from ..arrays.numbers import real_array
from ..arrays.traced import check_or_nan, is_traced, numpy_for
from ..common.arguments import boolean, by_charge, has_length, integer
from ..common.types import Array, Json
from ..fusion.paths import Ends, arrangements, count_paths, path_label
from ..lattices import Lattice
from ..models import AnyonModel

# A number of flux quanta counts as whole within this.
WHOLE_QUANTA = 1e-9
# By the bits of a float: the most quanta that leave a phase with ten digits, or with four.
_MOST_QUANTA = {64: 10**6, 32: 10**3}
# Beyond this, even counting the states takes long, and no sector could be stored.
_MOST_ANYONS = 10_000


class System:
    """Anyons on a lattice: the physics alone.

    Attributes:
        counts: {charge: count}, rarest species first, which makes orbits cheapest to find.
        listed: the charges in the order that the user gave them.
        order: the charge of each anyon of a configuration.
        stacking: per species, whether two of its anyons may share a site.
        ends: (x_0, x_N) of the fusion paths, or None where they are closed.
        fusion_dim: d, the number of fusion states of a configuration.
        fields: the flux quanta that each charge of the model sees, unless `hopping` is told others.
    """

    def __init__(
        self,
        model: object,
        lattice: object,
        anyons: object,
        ends: object = None,
        hard_core: object = True,
        field: object = 0,
    ) -> None:
        if not isinstance(model, AnyonModel):
            raise TypeError(f"model must be an anyon model like models.fibonacci(), got {model!r}")
        if not isinstance(lattice, Lattice):
            raise TypeError(f"lattice must be like lattices.square(4, 4), got {lattice!r}")
        self.model, self.lattice, self.hard_core = model, lattice, boolean("hard_core", hard_core)
        named = _counts(model, anyons)
        counts = {charge: count for charge, count in named.items() if count}
        self.listed = tuple(counts)
        self.counts = dict(sorted(counts.items(), key=lambda item: item[::-1]))
        self.n_anyons = sum(self.counts.values())
        if not self.hard_core:
            model.require_braiding("hard_core=False, which lets mutual bosons share a site,")
        self.stacking = tuple(not hard_core and _mutual_bosons(model, a, a) for a in self.counts)
        self._require_room()
        self._require_clear_bonds()
        self.order = tuple(a for a, count in self.counts.items() for _ in range(count))
        self.ends = self._checked_ends(ends)
        if not model.is_braided:
            self._require_no_braids()
        self.fusion_dim = self._count_fusion_states()
        self.fields = checked_fields(model, lattice, field, named)

    def without_anyons(self) -> "System":
        """The same lattice, empty. A user cannot ask for that, but a map may start from it."""
        empty, paths = copy.copy(self), count_paths(self.model, {})
        empty.counts, empty.n_anyons, empty.listed, empty.order, empty.stacking = {}, 0, (), (), ()
        empty.fusion_dim = int(paths.trace() if self.ends is None else paths[self.ends])
        return empty

    def with_anyons(self, counts: Mapping[int, int]) -> "System":
        names, labels = self.model.charges, self.model.topological_part[0].charges
        anyons = {name: counts.get(a, 0) for a, name in enumerate(names) if a}
        field = {name: self.fields[a] for a, name in enumerate(names) if a}
        ends = self.ends and [labels[end] for end in self.ends]
        return System(self.model, self.lattice, anyons, ends, self.hard_core, field)

    @property
    def own_fields(self) -> dict[int, float]:
        """{charge: flux quanta}, for the anyons that there are."""
        return {charge: self.fields[charge] for charge in self.counts}

    def _key(self) -> tuple[object, ...]:
        return self.model, self.lattice, self.order, self.ends, self.hard_core

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, System) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())

    def present(self, charge: object) -> int:
        """The index of a user's charge, which some anyon must have."""
        index = self.model.charge_index(charge)
        if index not in self.counts:
            raise ValueError(f"no anyon has charge {charge!r}: there are {self.describe_anyons()}")
        return index

    def _require_clear_bonds(self) -> None:
        braids = self.model.topological_part[1][list(self.counts)].any()
        if braids and (blocked := self.lattice.blocked_bond):
            raise ValueError(
                f"{blocked}, so it is ambiguous on which side a hop passes an anyon there. Move a "
                "site off the line. Only models.boson() and models.fermion() can have such a bond."
            )

    def _require_no_braids(self) -> None:
        """Anyons must keep their order, and every order must have as many fusion states."""
        model, lattice = self.model, self.lattice
        if not lattice.is_chain:
            model.require_braiding(f"A {lattice}, on which anyons pass one another,")
        if self.encircles_an_end:
            model.require_braiding("A ring with `ends`, round which an anyon must go,")
        steps = [model.fusion_rules[:, charge] for charge in self.counts]
        if all(np.array_equal(a @ b, b @ a) for a, b in itertools.combinations(steps, 2)):
            return
        labels, label_of = model.topological_part
        rules = labels.fusion_rules[:, label_of]
        paths = rules.trace(0, 0, 2) if self.ends is None else rules[self.ends[0], :, self.ends[1]]
        dims = {trees @ paths for trees in arrangements(model, self.counts, self.n_anyons).values()}
        if len(dims) > 1:
            raise ValueError(
                f"{self.describe_anyons()} have from {min(dims)} to {max(dims)} fusion states, "
                "depending on their order, since their fusion rules do not commute. Only mixtures "
                "with one number for all orders are supported."
            )

    def _require_room(self) -> None:
        sites = self.lattice.n_sites
        if self.hard_core and self.n_anyons > sites:
            raise ValueError(
                f"{self.n_anyons} anyons do not fit on {sites} sites: a site holds at most one"
            )
        for (charge, count), stacks in zip(self.counts.items(), self.stacking, strict=True):
            if count > sites and not stacks:
                raise ValueError(
                    f"{count} anyons of charge {self.model.charges[charge]} do not fit on {sites} "
                    "sites: their exchange statistics forbid two on one site"
                )
        if self.n_anyons > _MOST_ANYONS:
            raise MemoryError(
                f"{self.n_anyons:,} anyons are far more than an exact simulation can hold in memory"
            )

    def _checked_ends(self, ends: object) -> Ends:
        if ends is None:
            return None if self.lattice.periodic[0] else (0, 0)
        if all(self.lattice.periodic):
            raise ValueError(
                "ends are the charges inside the boundaries, but this lattice is periodic in x "
                "and y, so it has none. Make one direction open, or leave ends out."
            )
        if not has_length(ends, 2):
            form = "(below, above)" if self.lattice.periodic[0] else "(left, right)"
            raise ValueError(f"ends must be two charges, {form}, got {ends!r}")
        return path_label(self.model, ends[0]), path_label(self.model, ends[1])

    @property
    def encircles_an_end(self) -> bool:
        """Whether x is periodic with given `ends`, so that crossing its seam is a braid."""
        return self.lattice.periodic[0] and self.ends is not None

    def _count_fusion_states(self) -> int:
        paths = count_paths(self.model, self.counts)
        count = int(paths.trace() if self.ends is None else paths[self.ends])
        if count:
            return count
        names = self.model.topological_part[0].charges
        if self.ends is None:
            totals = ", ".join(names[c] for c in np.flatnonzero(paths[0]))
            on_a_ring = self.model.is_braided and not self.lattice.periodic[1]
            way_out = "give unequal" if on_a_ring else "make x open and give"
            raise ValueError(
                f"{self.describe_anyons()} cannot exist on a {self.lattice}: they fuse to "
                f"{totals}, and no charge that threads the loop in x can absorb that. "
                f"Change the number of anyons, or {way_out} `ends`."
            )
        allowed = [f"({names[a]}, {names[b]})" for a, b in np.argwhere(paths > 0)]
        raise ValueError(
            f"{self.describe_anyons()} have no fusion state with ends = "
            f"({names[self.ends[0]]}, {names[self.ends[1]]}). The ends that allow one are "
            + ", ".join(allowed[:40])
            + (", .." if len(allowed) > 40 else "")
        )

    def count_configurations(self) -> int:
        """Exact for hard-core anyons. With shared sites it includes any that statistics forbid."""
        total, free = 1, self.lattice.n_sites
        for count, stacks in zip(self.counts.values(), self.stacking, strict=True):
            total *= math.comb(free + (count - 1) * stacks, count)
            free -= count * self.hard_core
        return total

    def describe_anyons(self) -> str:
        parts = [f"{n} × {self.model.charges[a]}" for a, n in sorted(self.counts.items())]
        return f"{' + '.join(parts) or 'no anyons'} ({self.model.name})"

    def __str__(self) -> str:
        words = [f"{self.describe_anyons()} on a {self.lattice}"]
        if self.ends is not None:
            names = self.model.topological_part[0].charges
            words.append(f"ends=({names[self.ends[0]]}, {names[self.ends[1]]})")
        if any(fields := self.own_fields.values()):
            same = len(set(fields)) == 1
            words.append(f"field={self.fields[self.order[0]] if same else self.named_fields()}")
        return ", ".join(words + ["shared sites"] * (not self.hard_core))

    def named_fields(self) -> dict[str, float]:
        return {self.model.charges[a]: own for a, own in sorted(self.own_fields.items())}

    def can_share_a_site(self) -> bool:
        """Whether some two of the anyons are mutual bosons, in some fusion channel."""
        pairs = itertools.combinations(self.counts, 2)
        alike = any(
            count > 1 and _mutual_bosons(self.model, a, a) for a, count in self.counts.items()
        )
        return alike or any(_mutual_bosons(self.model, *pair) for pair in pairs)

    def identity(self) -> dict[str, Json]:
        """JSON for stored files. Its keys and meanings are part of the stored formats."""
        return {
            "model": self.model.identity(),
            "lattice": self.lattice.identity(),
            "anyons": {self.model.charges[a]: n for a, n in sorted(self.counts.items())},
            "ends": None if self.ends is None else list(self.ends),
            "hard_core": self.hard_core,
        }


def _counts(model: AnyonModel, anyons: object) -> dict[int, int]:
    if not isinstance(anyons, Mapping):
        if len(model.charges) == 1:
            raise ValueError(f"{model.name} has no charge but the vacuum")
        return {1: integer("anyons (a count, or {charge: count})", anyons, 1)}
    counts = by_charge("anyons", anyons, model.charge_index)
    for name, (charge, count) in zip(anyons, counts.items(), strict=True):
        if charge == 0:
            raise ValueError(
                f"{name!r} is the vacuum of {model.name}, not an anyon; "
                f"the other charges are {', '.join(model.charges[1:])}"
            )
        counts[charge] = integer(f"the count of {name}", count, 0)
    if not any(counts.values()):
        raise ValueError(f"there must be at least one anyon, got {anyons!r}")
    return counts


def _mutual_bosons(model: AnyonModel, a: int, b: int) -> bool:
    """Whether in some channel an exchange, or for unlike charges a full turn, gives no phase."""
    channels = np.flatnonzero(model.fusion_rules[a, b]).tolist()
    braids = [
        model.r_move(a, b, c) if a == b else model.r_move(a, b, c) @ model.r_move(b, a, c)
        for c in channels
    ]
    return any(np.any(np.abs(np.linalg.eigvals(braid) - 1) < 1e-4) for braid in braids)


def checked_quanta(name: str, given: object) -> Array:
    """A user's numbers of flux quanta."""
    quanta = real_array(name, given)
    most = _MOST_QUANTA[np.finfo(quanta.dtype).bits]
    error = f"{name} is at most {most:,} flux quanta, beyond which rounding spoils the phases"
    return check_or_nan(
        (numpy_for(quanta).abs(quanta) <= most).all(), quanta, f"{error}; got {given!r:.60}"
    )


def checked_fields(
    model: AnyonModel, lattice: Lattice, field: object, named: Collection[int]
) -> tuple[float, ...]:
    """A user's field, for each charge of the model. A mapping may have the `named` charges."""
    charges = range(len(model.charges))
    if not isinstance(field, Mapping):
        return (_checked_field(lattice, field),) * len(charges)
    given = by_charge("field", field, model.charge_index)
    if absent := [model.charges[a] for a in given if a not in named]:
        raise ValueError(f"field names the charge {absent[0]!r}, but no anyon has that charge")
    return tuple(_checked_field(lattice, given.get(a, 0)) for a in charges)


def _checked_field(lattice: Lattice, given: object) -> float:
    if is_traced(given):
        raise TypeError("the field of a Basis cannot be traced: in real space, give it to hopping")
    if (array := checked_quanta("field", given)).shape:
        raise ValueError(f"field must be a number, got shape {array.shape}")
    quanta = float(array)
    if not all(lattice.periodic):
        return quanta
    if abs(quanta - round(quanta)) >= WHOLE_QUANTA:
        raise ValueError(f"a torus holds a whole number of flux quanta, got {given}")
    return round(quanta)
