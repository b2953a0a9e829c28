"""Random systems whose cells and couplings share a rotation or a mirror, or nearly do.

Couplings that are wholly random would break every symmetry. These are symmetrised, or drawn from
two values. The model, the ends, the size and the phases are free to break what is left.
"""

import functools

import numpy as np
from gauges import random_gauge
from systems import REP_A4, described

import jaxanyons as ja

m = ja.models
MODELS = {
    "fibonacci": m.fibonacci,
    "ising": m.ising,
    "semion": m.semion,
    "toric code": m.toric_code,
    "su(2)_2": lambda: m.su2(2),
    "su(2)_3": lambda: m.su2(3),
    "Z3": lambda: m.cyclic(3, 2),
    "Z4": lambda: m.cyclic(4, 1),
    "Z4, not modular": lambda: m.cyclic(4, 2),
    "Z6, not modular": lambda: m.cyclic(6, 2),
    "Z2 fermion": lambda: m.cyclic(2, 2),
    "Rep(A4)": lambda: REP_A4,
    "boson": m.boson,
    "fermion": m.fermion,
    "boson × fermion": lambda: m.product(m.boson(), m.fermion()),
    "fibonacci × fermion": lambda: m.product(m.fibonacci(), m.fermion()),
    "semion × boson": lambda: m.product(m.semion(), m.boson()),
    "fibonacci × Z2 fermion": lambda: m.product(m.fibonacci(), m.cyclic(2, 2)),
    "fibonacci × Z3": lambda: m.product(m.fibonacci(), m.cyclic(3, 2)),
}
HALF_TURN, QUARTER_TURN, THIRD_TURN = [[-1, 0], [0, -1]], [[0, -1], [1, 0]], [[-1, -1], [1, 0]]
MIRRORS = [[-1, 0], [0, 1]], [[1, 0], [0, -1]], [[-1, -1], [0, 1]], [[-1, 0], [1, 1]]
DIAGONAL_MIRROR = [[0, 1], [1, 0]]
# Positions are whole multiples of 1 / GRID, so that they compare exactly.
GRID = 12
LARGEST_SECTOR = 200


def pick(rng, options):
    return options[rng.integers(len(options))]


@functools.cache
def model_named(name, gauged):
    return random_gauge(MODELS[name](), 1) if gauged else MODELS[name]()


def powers(matrix):
    found = [np.eye(2, dtype=int)]
    while not np.array_equal(following := found[-1] @ matrix, found[0]):
        found.append(following)
    return found


def site_at(cell, point):
    return (*(point // GRID).tolist(), cell.index(tuple(point % GRID)))


def image(cell, matrix, sites):
    """Where a matrix takes sites (x, y, s)."""
    return [site_at(cell, matrix @ (GRID * np.array([x, y]) + cell[s])) for x, y, s in sites]


def bond_image(cell, matrix, bond):
    (x, y, start), (X, Y, end) = image(cell, matrix, [(0, 0, bond[0]), (*bond[2:], bond[1])])
    return start, end, X - x, Y - y


def reverse(bond):
    return bond[1], bond[0], -bond[2], -bond[3]


def random_cell(rng, group):
    """Sites, and orbits of directed bonds, that the group keeps."""
    if rng.random() < 0.3:
        lattice = pick(rng, [ja.lattices.square, ja.lattices.triangular, ja.lattices.kagome])(2, 2)
        points, bonds = np.rint(GRID * np.array(lattice.sites)).astype(int), lattice.bonds
    else:
        points = rng.choice([0, 0, 0, 6, 4, 3, 1], (pick(rng, [1, 2]), 2))
        bonds = None
    cell = list(dict.fromkeys(tuple(g @ point % GRID) for g in group for point in points))
    if bonds is None:
        ends = rng.integers(len(cell), size=(len(cell) + rng.integers(1, 3), 2))
        bonds = np.hstack([ends, rng.integers(-1, 2, size=ends.shape)]).tolist()
    orbits, seen = [], set()
    for bond in bonds:
        orbit = []
        for power, g in enumerate(group):
            if (moved := bond_image(cell, g, bond)) not in seen and moved != reverse(moved):
                seen |= {moved, reverse(moved)}
                orbit.append((power, moved))
        orbits.append(orbit)
    return cell, orbits


class RandomSystem:
    """Raises ValueError where the draw is not a system, or is too large."""

    def __init__(self, rng, model, shared):
        self.rng, self.model, self.shared = rng, model, shared
        periodic = pick(rng, [(True, True)] * 3 + [(True, False), (False, True)])
        matrices = [HALF_TURN, *MIRRORS]
        if all(periodic):
            matrices += [QUARTER_TURN, THIRD_TURN, DIAGONAL_MIRROR] * 2
        self.group = powers(pick(rng, matrices))
        if rng.random() < 0.25:  # the same symmetry in skewed lattice vectors
            skew = np.array(pick(rng, [[[1, 1], [0, 1]], [[1, 0], [1, 1]]]))
            self.group = [skew @ g @ (2 * np.eye(2, dtype=int) - skew) for g in self.group]
        self.cell, self.orbits = random_cell(rng, self.group)
        size = pick(rng, [(3, 3), (3, 3), (2, 2), (4, 4), (4, 2), (2, 4), (3, 2), (3, 4)])
        if not all(periodic):
            size = (pick(rng, [3, 4, 5]), pick(rng, [1, 2, 2, 3]))[:: 1 if periodic[0] else -1]
        bonds = [bond for orbit in self.orbits for _, bond in orbit]
        self.lattice = ja.lattices.Lattice(*size, np.array(self.cell) / GRID, bonds, periodic)
        self.resolved = periodic
        if all(periodic) and rng.random() < 0.25:
            self.resolved = pick(rng, [(True, False), (False, True)])
        self.basis = self.random_basis()
        self.terms = []

    def random_basis(self):
        rng, names = self.rng, self.model.charges
        kinds = [pick(rng, names[1:]) for _ in range(pick(rng, [1, 1, 2, 2, 3]))]
        drawn = [pick(rng, kinds) for _ in range(pick(rng, [2, 3, 3, 3, 4]))]
        self.anyons = {name: drawn.count(name) for name in dict.fromkeys(drawn)}
        self.options = {"momentum": tuple(0 if own else None for own in self.resolved)}
        if not all(self.lattice.periodic) and rng.random() < 0.75:
            first = rng.integers(len(names))
            dual = self.model.fusion_rules[first, :, 0].argmax()
            last = pick(rng, [first, dual, dual, rng.integers(len(names))])
            self.options["ends"] = names[first], names[last]
        setup = described(self.model, self.lattice, self.anyons, **self.options)
        if self.shared and setup.system.can_share_a_site():
            self.options["hard_core"] = False
            setup = described(self.model, self.lattice, self.anyons, **self.options)
        if (
            setup.system.count_configurations() * setup.system.fusion_dim
            > LARGEST_SECTOR * setup.symmetry.size
        ):
            raise ValueError("too large")
        return ja.Basis(self.model, self.lattice, self.anyons, **self.options)

    def profile(self):
        """(Lx, Ly, 1): factors that vary only where momentum is not resolved."""
        shape = np.where(self.resolved, 1, self.lattice.size)
        values = np.ones(shape)
        if self.rng.random() < 0.4:
            values = self.rng.choice([1.0, 0.6], shape)
            if self.rng.random() < 0.6:
                values = values + values[::-1, ::-1]
        return np.broadcast_to(values, self.lattice.size)[..., None]

    def on_bonds(self, values):
        rng, found = self.rng, []
        conjugate = rng.random() < 0.5
        for orbit in self.orbits:
            value = pick(rng, values)
            found += [np.conj(value) if conjugate and power % 2 else value for power, _ in orbit]
        if rng.random() < 0.1:
            found[rng.integers(len(found))] = pick(rng, values)
        return self.profile() * np.array(found)

    def for_charges(self, draw):
        return {name: draw() for name in self.anyons} if self.rng.random() < 0.3 else draw()

    def hopping(self):
        rng, periodic = self.rng, self.lattice.periodic
        values = pick(rng, [[1.0], [1.0, 0.7], [1.0, 0.7], [1.0, 0.6 + 0.5j], [1.0, 1j, -1.0]])
        options = {"t": self.for_charges(lambda: self.on_bonds(values))}
        if rng.random() < 0.25:
            fluxes = [(0.2, 0), (0, 0.2), (0.2, 0.2), (0.2, -0.2), (0.5, 0), (0.5, 0.5), (0, 1)]
            options["flux"] = self.for_charges(lambda: np.multiply(pick(rng, fluxes), periodic))
        if not all(periodic) and rng.random() < 0.25:
            options["field"] = field = pick(rng, [0.3, 1.0])
            if rng.random() < 0.7:  # a flux that centres the gauge, in either sense
                across = periodic.index(False)
                heights = np.array(self.lattice.sites)[:, across]
                width = self.lattice.size[across]
                middle = (heights.min() + heights.max() + width - 1) / (2 * width)
                options["flux"] = np.multiply(periodic, pick(rng, [1, -1]) * field * middle)
        return ja.hopping(self.basis, **options)

    def channel(self, count):
        """A charge to which that many of the anyons can fuse."""
        names = self.model.charges
        own = [names.index(name) for name, n in self.anyons.items() for _ in range(n)]
        total, *others = self.rng.permutation(own)[:count]
        for other in others:
            total = pick(self.rng, np.flatnonzero(self.model.fusion_rules[total, other]))
        return names[total]

    def fusion(self):
        return ja.fusion_projector(self.basis, self.channel(2), self.on_bonds([1.0, 0.4]))

    def repulsion(self):
        return ja.repulsion(self.basis, pick(self.rng, [1.0, self.on_bonds([1.0, 0.0, 2.0])]))

    def potential(self):
        def draw():
            on_cell = self.rng.choice([1.0, 1.0, 1.0, 0.3], len(self.cell))
            return (self.profile() * on_cell).reshape(self.lattice.shape)

        return ja.potential(self.basis, self.for_charges(draw))

    def interaction(self):
        if self.rng.random() < 0.5:
            return ja.interaction(self.basis, lambda r: 1 / (1 + r))
        # Between the sites of a random pair, its images and their translates.
        size, count = self.lattice.size, len(self.cell)
        V = np.zeros((*size, count) * 2)
        pair = [(*self.rng.integers(3, size=2), self.rng.integers(count)) for _ in range(2)]
        for g in self.group[: pick(self.rng, [1, 6, 6])]:
            for shift in np.ndindex(*size):
                sites = np.array(image(self.cell, g, pair)) + np.array([*shift, 0])
                V[tuple((sites % (*size, count)).ravel())] = 1
        V = V + V.transpose(3, 4, 5, 0, 1, 2)
        return ja.interaction(self.basis, V.reshape(self.lattice.shape * 2))

    def clusters(self):
        """A random walk along the bonds, and some of its images, each drawn from either end."""
        rng, bonds = self.rng, [*self.lattice.bonds, *map(reverse, self.lattice.bonds)]
        walk = [(*rng.integers(-1, 2, size=2).tolist(), pick(rng, bonds)[0])]
        for _ in range(min(sum(self.anyons.values()), pick(rng, [3, 4])) - 1):
            x, y, s = walk[-1]
            steps = [(x + dx, y + dy, end) for start, end, dx, dy in bonds if start == s]
            walk.append(pick(rng, [site for site in steps if site not in walk] or steps))
        channel, weights = self.channel(len(walk)), self.profile()[..., 0]
        images = [image(self.cell, g, walk) for g in self.group[: pick(rng, [1, 6, 6, 6])]]
        parts = [sites[:: pick(rng, [1, 1, -1])] for sites in images]
        return sum(ja.cluster_projector(self.basis, sites, channel, weights) for sites in parts)

    def term(self):
        others = [self.repulsion, self.potential, self.interaction, self.hopping]
        make = pick(self.rng, [self.fusion, self.clusters] * 2 + others)
        self.terms.append(make.__name__)
        return make()

    def hamiltonian(self):
        rng, H = self.rng, self.hopping()
        for _ in range(pick(rng, [0, 1, 1, 2])):
            H += pick(rng, [0.8, -1.3]) * self.term()
        if rng.random() < 0.15:
            A, B = self.hopping(), self.term()
            factor = pick(rng, [0.3, 0.3j])
            H += factor * (A @ B) + np.conj(factor) * (B @ A) + 1
            self.terms.append("product")
        return H

    def __str__(self):
        cell = f"sites {self.lattice.sites}, bonds {self.lattice.bonds}"
        anyons = f"{self.anyons} of {self.model.name}"
        return f"{anyons} on a {self.lattice}, {cell}, {self.options}, hopping and {self.terms}"


def random_hamiltonian(seed):
    """The first draw that is valid, and its description."""
    rng = np.random.default_rng(seed)
    model = model_named(list(MODELS)[seed % len(MODELS)], bool(rng.random() < 0.3))
    shared = rng.random() < 0.35
    for _ in range(1000):
        try:
            system = RandomSystem(rng, model, shared)
            return system.hamiltonian(), system
        except ValueError:
            continue
    raise AssertionError(f"seed {seed} gives no system")
