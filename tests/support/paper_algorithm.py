"""The algorithm of Kirchner et al., arXiv:2206.14730, as the paper states it.

It works with left-nested fusion trees, U_x and the punctured S-matrix, and takes nothing from the
package but a model's fusion rules, F and R. Models must be free of multiplicities. Crossing cut A
also needs a modular model, in a vertex gauge in which Eq. (19) holds.

A charge is an index into `model.charges`, or a name from it. A tree is (f_1, .., f_N): f_k is the
total charge of the first k + 1 anyons, and f_N runs round the torus. Sites count from 0.
"""

import functools
import itertools

import numpy as np
import scipy.sparse


def _indices(model, charges):
    return tuple(model.charges.index(a) if isinstance(a, str) else int(a) for a in charges)


def trees(model, charges):
    """Every tree (f_1, .., f_N) of anyons in this order, sorted (Algorithm 1)."""
    rules = model.fusion_rules
    first, *rest = _indices(model, charges)
    partial = [(first,)]
    for a in rest:
        partial = [(*f, int(c)) for f in partial for c in np.flatnonzero(rules[f[-1], a])]
    return [(*f[1:], g) for f in partial for g in range(len(rules)) if rules[f[-1], g, g]]


class Moves:
    """The paper's operators on trees, as matrices [new, old]. `order` is the anyons' charges."""

    def __init__(self, model):
        self.model, self.rules = model, model.fusion_rules
        if self.rules.max() > 1:
            raise ValueError("the paper's algorithm has no fusion multiplicities")
        self.labels = range(len(self.rules))
        self.dual = [int(np.flatnonzero(self.rules[a, :, 0])[0]) for a in self.labels]
        self.d = [1 / abs(self.F(a, self.dual[a], a, a, 0, 0)) for a in self.labels]
        self.theta = [
            sum(self.d[c] / self.d[a] * self.R(a, a, c) for c in self.labels) for a in self.labels
        ]
        for name in ("braid", "cut_b", "cut_a"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def F(self, a, b, c, d, e, f):
        rows = [x for x in self.labels if self.rules[a, b, x] and self.rules[x, c, d]]
        columns = [x for x in self.labels if self.rules[b, c, x] and self.rules[a, x, d]]
        if e not in rows or f not in columns:
            return 0j
        return self.model.f_move(a, b, c, d)[rows.index(e), columns.index(f)]

    def F_inverse(self, a, b, c, d, f, e):
        return np.conj(self.F(a, b, c, d, e, f))

    def R(self, a, b, c):
        return self.model.r_move(a, b, c)[0, 0] if self.rules[a, b, c] else 0j

    def B(self, a, b, c, d, e, f, clockwise):
        """[B^{abc}_d]_{ef}, or B' if `clockwise`: from the order a, c, b to the order a, b, c."""
        return sum(
            self.F(a, c, b, d, e, g)
            * (np.conj(self.R(b, c, g)) if clockwise else self.R(c, b, g))
            * self.F_inverse(a, b, c, d, g, f)
            for g in self.labels
        )

    def S(self, z, a, b):
        """The punctured torus S-matrix S^(z)_{ab}, Eq. (19)."""
        d, theta, dual = self.d, self.theta, self.dual
        total = sum(
            theta[c] * self.F(b, dual[b], a, a, 0, c) * self.F_inverse(b, dual[b], a, a, c, dual[z])
            for c in self.labels
        )
        total *= self.F(dual[z], a, dual[a], dual[z], a, 0)
        return total * d[a] * d[b] / (theta[a] * theta[b] * np.linalg.norm(d))

    def _matrix(self, old_order, new_order, element):
        """`element(f, g)` gets the old and new tree, padded so that f[k] is the paper's f_k."""
        olds = [(old_order[0], *f, 0) for f in trees(self.model, old_order)]
        news = [(new_order[0], *g, 0) for g in trees(self.model, new_order)]
        return np.array([[element(f, g) for f in olds] for g in news], dtype=complex)

    def braid(self, order, k, clockwise):
        """Exchange the anyons at places k and k + 1, counted from 0."""
        swapped = (*order[:k], order[k + 1], order[k], *order[k + 2 :])

        def element(f, g):
            if f[:k] != g[:k] or f[k + 1 :] != g[k + 1 :]:
                return 0
            return self.B(f[k - 1], order[k + 1], order[k], f[k + 1], f[k], g[k], clockwise)

        return swapped, self._matrix(order, swapped, element)

    def cut_b(self, order):
        """U_x of Appendix A: the last anyon goes round the torus in x and becomes the first."""
        N, last, rotated = len(order), order[-1], (order[-1], *order[:-1])

        def element(f, g):
            if N == 1:
                return f == g
            old, new = self.dual[f[N]], self.dual[g[N]]
            value = self.F(f[N - 2], last, old, old, f[N - 1], new)
            value *= self.F_inverse(last, f[N - 2], new, new, old, g[N - 1])
            for m in range(1, N - 1):
                value *= self.F_inverse(last, f[m - 1], order[m], g[m + 1], f[m], g[m])
            return value

        return rotated, self._matrix(order, rotated, element)

    def cut_a(self, order):
        """U_y of Algorithm 7: U_x between the changes to and from the dual basis."""
        N = len(order)

        def s_matrix(charges):
            return self._matrix(
                charges, charges, lambda f, g: f[:N] == g[:N] and self.S(f[N - 1], f[N], g[N])
            )

        rotated, u_x = self.cut_b(order)
        return rotated, s_matrix(rotated) @ u_x @ s_matrix(order).conj().T


def _hops(sites, k, Lx, Ly):
    """For anyon k's hops in +x and +y: the new site, and its moves (Algorithms 4 to 7)."""
    x, y = sites[k]
    N = len(sites)

    def passing(start, count, clockwise):
        return [("braid", place, clockwise) for place in range(start, start + count)]

    above = sum(u == x and v > y for u, v in sites)
    below = sum(u == (x + 1) % Lx and v < y for u, v in sites)
    if x < Lx - 1:
        yield (x + 1, y), passing(k, above, False) + passing(k + above, below, True)
    else:
        yield (0, y), [*passing(k, above, False), ("cut_b",), *passing(0, below, True)]
    if y < Ly - 1:
        yield (x, y + 1), []
    else:
        left = sum(u < x for u, _ in sites)
        yield (x, 0), [*passing(k, N - 1 - k, True), ("cut_a",), *passing(0, left, False)]


def hamiltonian(model, Lx, Ly, charges, flux=(0, 0)):
    """The basis states and the sparse H, for t = 1 on an Lx × Ly torus (Algorithm 3).

    A state is (sites sorted by x then y, the charges on them as indices, tree). As in the paper,
    the whole phase of a flux is taken on crossing its cut.
    """
    moves = Moves(model)
    orders = sorted(set(itertools.permutations(_indices(model, charges))))
    forests = {order: trees(model, order) for order in orders}
    states, starts = [], {}
    for sites in itertools.combinations(np.ndindex(Lx, Ly), len(charges)):
        for order in orders:
            starts[sites, order] = len(states)
            states += [(sites, order, tree) for tree in forests[order]]
    if not states:
        raise ValueError("these anyons have no state on this torus")

    phases = {"braid": 1, "cut_b": np.exp(2j * np.pi * flux[0])}
    phases["cut_a"] = np.exp(2j * np.pi * flux[1])
    rows, columns, values = [], [], []
    for (sites, order), start in starts.items():
        for k in range(len(sites)):
            for target, word in _hops(sites, k, Lx, Ly):
                if target in sites:
                    continue
                new_order, block = order, np.eye(len(forests[order]))
                for name, *arguments in word:
                    new_order, matrix = getattr(moves, name)(new_order, *arguments)
                    block = phases[name] * matrix @ block
                new_sites = tuple(sorted((*sites[:k], target, *sites[k + 1 :])))
                new, old = np.nonzero(block)
                rows.append(starts[new_sites, new_order] + new)
                columns.append(start + old)
                values.append(-block[new, old])
    shape = (len(states), len(states))
    if not values:
        return states, scipy.sparse.csr_matrix(shape, dtype=complex)
    # Repeated entries add up, so both bonds between the sites of a length of 2 count.
    places = np.concatenate(rows), np.concatenate(columns)
    forward = scipy.sparse.csr_matrix((np.concatenate(values), places), shape=shape)
    return states, forward + forward.conj().T
