"""The toy operator with sums and multiples, and dense evolution to compare with."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import toy_operator
from toy_operator import random_hermitian

import jaxanyons as ja

__all__ = [
    "Toy",
    "dense_evolution",
    "integrated",
    "piece_by_piece",
    "random_hermitian",
    "random_state",
    "two_fermions",
]


@jax.tree_util.register_pytree_node_class
class Toy(toy_operator.ToyOperator):
    def __add__(self, other):
        return Toy(self.matrix + other.matrix, self.padding, self.shuffle)

    def __rmul__(self, factor):
        return Toy(
            jnp.asarray(factor).astype(self.matrix.dtype) * self.matrix, self.padding, self.shuffle
        )

    def distance(self, other):
        return Toy(self.matrix - other.matrix).norm_bound()

    def summands(self):
        return [self]

    def coupling_groups(self):
        return [[self.matrix]]


def random_state(dim, seed=0):
    psi = np.random.default_rng(seed).normal(size=(dim, 2)) @ [1, 1j]
    return psi / np.linalg.norm(psi)


def dense_evolution(matrix, psi, times, imaginary=False):
    energies, vectors = np.linalg.eigh(matrix)
    exponents = -np.outer(times, energies) * (1 if imaginary else 1j)
    exponents -= exponents.real.max(axis=1, keepdims=True)
    states = (np.exp(exponents) * (vectors.conj().T @ psi)) @ vectors.T
    return states / np.linalg.norm(states, axis=1, keepdims=True) if imaginary else states


def integrated(matrix_at, psi, times, t0=0):
    """The states at `times` by SciPy's Runge-Kutta method of eighth order."""
    return np.array(
        [
            scipy.integrate.solve_ivp(
                lambda t, y: -1j * (matrix_at(t) @ y),
                (t0, end),
                psi,
                "DOP853",
                rtol=1e-13,
                atol=1e-14,
            ).y[:, -1]
            for end in times
        ]
    )


def piece_by_piece(pieces, psi):
    """The state after each (matrix, duration) in turn."""
    for matrix, duration in pieces:
        psi = dense_evolution(matrix, psi, [duration])[0]
    return psi


def two_fermions(**options):
    """On a ring of six sites: the basis, hopping, repulsion, and a state of two neighbours."""
    basis = ja.Basis(ja.models.fermion(), ja.lattices.chain(6), 2, **options)
    psi = np.asarray(basis.product_state([(0, 0), (1, 0)]))
    return basis, ja.hopping(basis), ja.repulsion(basis), psi
