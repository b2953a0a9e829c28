"""Local terms and exchanges as explicit matrices, from the moves of docs/physics.md alone.

Anyons walk through the plane one at a time, and each seam or other anyon that they pass adds a
move. A path is ((x_0, 0), (x_1, vertex), ..) and a tree is ((f_1, vertex), ..), with charges as
indices. From a `Basis` comes only the place of each state in a vector.
"""

import functools
import itertools

import numpy as np

TILT, TINY = 0.01, 1e-5
SEAMS = np.array([-0.0619, -0.0731])  # where no walk meets a seam and an anyon's x at once


def channels(model, a, b):
    return [(c, v) for c, count in enumerate(model.fusion_rules[a, b]) for v in range(count)]


def fusions(model, first, others):
    """Every way to fuse `others` onto `first`, one after another."""
    found = [((first, 0),)]
    for a in others:
        found = [(*steps, step) for steps in found for step in channels(model, steps[-1][0], a)]
    return found


@functools.cache
def trees(model, charges, total):
    """By their charges, and then by their vertices."""
    found = [t[1:] for t in fusions(model, charges[0], charges[1:]) if t[-1][0] == total]
    return sorted(found, key=lambda tree: tuple(zip(*tree, strict=True)))


@functools.cache
def f_symbols(model, a, b, c, d):
    """{(e, α, β): {(f, μ, ν): F}}"""
    rules = model.fusion_rules
    rows = [(e, i, j) for e, i in channels(model, a, b) for j in range(rules[e, c, d])]
    columns = [(f, i, j) for f, i in channels(model, b, c) for j in range(rules[a, f, d])]
    lines = (dict(zip(columns, line, strict=True)) for line in model.f_move(a, b, c, d))
    return dict(zip(rows, lines, strict=True))


def as_trees(model, path, charges):
    """{(tree, ν): ⟨tree, ν|path⟩}, where the tree joins x_0 at the vertex ν."""
    amplitudes = {(((charges[0], 0),), path[1][1]): 1}
    for a, (x, _), (after, vertex) in zip(charges[1:], path[1:], path[2:], strict=False):
        longer = {}
        for (tree, nu), amplitude in amplitudes.items():
            line = f_symbols(model, path[0][0], tree[-1][0], a, after)[x, nu, vertex]
            for (f, mu, joint), value in line.items():
                key = ((*tree, (f, mu)), joint)
                longer[key] = longer.get(key, 0) + amplitude * value
        amplitudes = longer
    return {(tree[1:], nu): amplitude for (tree, nu), amplitude in amplitudes.items()}


def random_blocks(model, charges, seed=0):
    """A complex matrix, not Hermitian, for each total of anyons with these named charges."""
    rng, charges = np.random.default_rng(seed), tuple(map(model.charges.index, charges))
    sizes = {name: len(trees(model, charges, c)) for c, name in enumerate(model.charges)}
    return {name: rng.normal(size=(n, n, 2)) @ [1, 1j] for name, n in sizes.items() if n}


class Explicit:
    """`anyons` is {charge: count}, and `ends` must be given where x is open."""

    def __init__(self, basis, anyons, ends=None):
        self.basis, self.model, self.lattice = basis, basis.model, basis.lattice
        self.size, self.number = np.array(self.lattice.size), self.model.charges.index
        self.ends = ends and tuple(map(self.number, ends))
        self.paths, self.swap = functools.cache(self._paths), functools.cache(self._swap)
        self.recoupled = functools.cache(self._recoupled)
        sites = sorted(np.ndindex(*self.size, len(self.lattice.sites)), key=self.x)
        charges = [self.number(name) for name, count in anyons.items() for _ in range(count)]
        self.places = {}
        for filled in itertools.combinations(sites, len(charges)):
            for order in sorted(set(itertools.permutations(charges))):
                self.places[filled, order] = self._places(filled, order)
        assert sorted(np.concatenate(list(self.places.values()))) == list(range(basis.dim))

    def _places(self, filled, order):
        sites = {name: [] for name in (self.model.charges[a] for a in order)}
        for site, a in zip(filled, order, strict=True):
            sites[self.model.charges[a]].append(site[: len(self.lattice.shape)])
        space, marks = self.basis.fusion_space(sites), []
        for label in space.paths:
            *names, vertices = label if isinstance(label[-1], tuple) else (*label, [0] * len(order))
            path = tuple(zip(map(self.number, names), (0, *vertices), strict=True))
            marks.append(1 + self.paths(order)[path])
        psi = np.asarray(self.basis.product_state(sites, space.to_trees(marks)))
        return np.argsort(abs(psi))[-space.dim :]

    def _paths(self, order):
        ends = [self.ends] if self.ends else [(x, x) for x in range(len(self.model.charges))]
        found = [p for x, y in ends for p in fusions(self.model, x, order) if p[-1][0] == y]
        return {path: i for i, path in enumerate(found)}

    def wrapped(self, site):
        return (*(int(n) for n in np.mod(site[:2], self.size)), site[2] if len(site) > 2 else 0)

    def point(self, site):
        *cell, s = self.wrapped(site)
        x, y = np.add(cell, self.lattice.sites[s])
        return np.array([x + TILT * y, y]) + site[:2] - cell

    def x(self, site):
        return self.point(site)[0]

    def _recoupled(self, order, i, n):
        """{(all else, total): {tree: its bra on the paths}}, for anyons i .. i + n - 1."""
        paths, bras = self.paths(order), {}
        for path, column in paths.items():
            amplitudes = as_trees(self.model, path[i : i + n + 1], order[i : i + n])
            for (tree, nu), amplitude in amplitudes.items():
                rest = (path[: i + 1], nu, path[i + n][0], path[i + n + 1 :])
                group = bras.setdefault((rest, tree[-1][0]), {})
                group.setdefault(tree, np.zeros(len(paths), complex))[column] = amplitude
        return bras

    def on_trees(self, old, new, i, n, block):
        """Σ |new tree j⟩ block(total)[j, k] ⟨old tree k|."""
        matrix = np.zeros((len(self.paths(old)),) * 2, complex)
        for rest, total in self.recoupled(old, i, n):
            before, after = (
                np.array(
                    [
                        self.recoupled(order, i, n)[rest, total][tree]
                        for tree in trees(self.model, order[i : i + n], total)
                    ]
                )
                for order in (old, new)
            )
            matrix += after.conj().T @ np.dot(block(total), before)
        return matrix

    def _swap(self, order, i, counter_clockwise):
        a, b = order[i : i + 2]
        new = (*order[:i], b, a, *order[i + 2 :])
        if not counter_clockwise:
            return self.swap(new, i, True)[0].conj().T, new
        return self.on_trees(order, new, i, 2, lambda c: self.model.r_move(a, b, c).T), new

    def twist(self, order, i):
        """θ(x_(i+1)) / θ(x_i), as a column."""
        spins = self.model.spins
        return np.array([[spins[p[i + 1][0]] / spins[p[i][0]]] for p in self.paths(order)])

    def last_to_first(self, order):
        new, matrix = (order[-1], *order[:-1]), np.eye(len(self.paths(order)))
        if not self.ends:
            turned = [((p[-2][0], 0), p[-1], *p[1:-1]) for p in self.paths(order)]
            return matrix[:, [self.paths(new)[path] for path in turned]]
        for i in reversed(range(len(order) - 1)):
            move, order = self.swap(order, i, False)
            matrix = move @ matrix
        return matrix / self.twist(new, 0)

    def walk(self, filled, order, walks):
        """The matrix, the new order and the anyons' points, after each (start, end) in turn."""
        points, matrix = [self.point(site) for site in filled], np.eye(len(self.paths(order)))
        for start, end in walks:
            home = (start - SEAMS) % self.size + SEAMS
            (i,) = (i for i, point in enumerate(points) if abs(point - home).max() < 1e-9)
            del points[i]
            step, events = end - start, []
            lines = [(0, SEAMS[0], "x"), (1, SEAMS[1], "y"), *((0, x, y) for x, y in points)]
            for (axis, at, what), image in itertools.product(lines, (-1, 0, 1)):
                distance = at + image * self.size[axis] - home[axis]
                if step[axis] and 0 < distance / step[axis] < 1:
                    events.append((distance / step[axis], 1 if step[axis] > 0 else -1, what))
            for time, sign, what in sorted(events):
                if what == "y":
                    matrix = self.twist(order, i) ** sign * matrix
                elif what == "x" and sign > 0:
                    matrix = self.last_to_first(order) @ matrix
                    order, i = (order[-1], *order[:-1]), 0
                elif what == "x":
                    order, i = (*order[1:], order[0]), len(order) - 1
                    matrix = self.last_to_first(order).conj().T @ matrix
                else:
                    below = ((home + time * step - SEAMS) % self.size + SEAMS)[1] < what
                    move, order = self.swap(order, min(i, i + sign), below == (sign > 0))
                    matrix, i = move @ matrix, i + sign
            points = sorted([*points, (end - SEAMS) % self.size + SEAMS], key=lambda p: p[0])
        return matrix, order, points

    def exchange(self, a, b):
        """Whatever is on `a` steps aside to its right, and lets whatever is on `b` pass."""
        start, end = self.point(a), self.point(b)
        dx, dy = end - start
        aside = start + 0.4137 * (end - start) + TINY * np.array([dy, -dx])
        a, b = self.wrapped(a), self.wrapped(b)
        result = np.zeros((self.basis.dim,) * 2, complex)
        for (filled, order), columns in self.places.items():
            walks = [(a, start, aside), (b, end, start), (a, aside, end)]
            matrix, new, _ = self.walk(filled, order, [w[1:] for w in walks if w[0] in filled])
            moved = sorted(({a: b, b: a}.get(site, site) for site in filled), key=self.x)
            result[np.ix_(self.places[tuple(moved), new], columns)] = matrix
        return result

    def local(self, sites, blocks, weights=1.0):
        """The anyons file along the cluster, and line up towards +x just beyond its last site."""
        result, n = np.zeros((self.basis.dim,) * 2, complex), len(sites)
        for cell, weight in np.ndenumerate(np.broadcast_to(weights, self.size)):
            own = [(site[0] + cell[0], site[1] + cell[1], *site[2:]) for site in sites]
            inside = [(np.mod(s[:2], self.size) == s[:2]) | self.lattice.periodic for s in own]
            if not weight or not np.all(inside):
                continue
            track, needed = [self.point(site) for site in own], set(map(self.wrapped, own))
            line = [track[-1] + TINY * (k + 1) * np.array([1, 0.3]) for k in range(n)]
            walks = [w for k in range(n)[::-1] for w in itertools.pairwise([*track[k:], line[k]])]
            for (filled, order), places in self.places.items():
                if needed <= set(filled):
                    carry, new, points = self.walk(filled, order, walks)
                    i = np.argmin([abs(x - line[0][0] % self.size[0]) for x, _ in points])
                    block = functools.partial(self._block, blocks, new[i : i + n])
                    matrix = carry.conj().T @ self.on_trees(new, new, i, n, block) @ carry
                    result[np.ix_(places, places)] += weight * matrix
        return result

    def _block(self, blocks, charges, total):
        block = blocks.get(self.model.charges[total], 0)
        if isinstance(block, dict):
            return block.get(tuple(self.model.charges[a] for a in charges), 0)
        return block
