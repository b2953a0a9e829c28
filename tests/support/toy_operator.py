"""A dense matrix behind the solvers' interface, with padded and shuffled working vectors."""

import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxanyons.interface.protocols import Placement
from jaxanyons.runtime.devices import Devices
from jaxanyons.runtime.memory import Budget
from jaxanyons.runtime.transfers import LazyArray


def random_hermitian(dim, seed=0, levels=None):
    """A GUE matrix of norm about 2, or one with the given levels in a random basis."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(dim, dim)) + 1j * rng.normal(size=(dim, dim))
    if levels is not None:
        unitary = np.linalg.qr(noise)[0]
        matrix = (unitary * levels) @ unitary.conj().T
        return (matrix + matrix.conj().T) / 2
    return (noise + noise.conj().T) / (2 * np.sqrt(dim))


class ToyKernel(NamedTuple):
    matrix: jax.Array
    used: jax.Array
    shards = 1

    def apply(self, vector):
        return jnp.matmul(self.matrix, vector, precision="highest")

    def accumulate(self, vector, start):
        return start + self.apply(vector)

    def scaled(self, factor):
        return self._replace(matrix=factor * self.matrix)

    def native_orthogonalise(self):
        return None

    def temporaries(self, platform):
        return 0

    def random(self, key):
        return self.used * jax.random.normal(key, self.used.shape, self.matrix.dtype)


class ToySpace:
    """A `VectorSpace` whose working vectors are padded and shuffled; and its stored form."""

    def __init__(self, dim, dtype, padding, shuffle):
        self.dim, self.size, self.dtype = dim, dim, np.dtype(dtype)
        self.placement = Placement(Devices(), False, dim + padding)
        self.places = np.random.default_rng(shuffle).permutation(dim + padding)[:dim]

    def embed(self, state):
        zeros = jnp.zeros(self.placement.length, self.dtype)
        return zeros.at[self.places].set(jnp.asarray(state, self.dtype))

    def extract(self, vector):
        return vector[self.places]

    def describe(self):
        return {"model": "toy", "dim": self.dim}

    def stored_layout(self):
        return {"index": np.arange(self.dim)}

    def to_stored(self, vector):
        return LazyArray.of(np.asarray(vector)[self.places])

    def from_stored(self, stored, layout):
        return self.embed(np.asarray(stored)[np.argsort(layout["index"])])

    def chosen_basis(self):
        return scipy.sparse.csr_array((0, 0))


@jax.tree_util.register_pytree_node_class
class ToyOperator:
    """`matrix` as a `LinearMap`. `shuffle` seeds the order of the working vector's entries."""

    def __init__(self, matrix, padding=3, shuffle=0):
        matrix = jnp.asarray(matrix)
        self.matrix = matrix.astype(jnp.result_type(matrix, 1j))
        self.padding, self.shuffle = padding, shuffle

    def tree_flatten(self):
        return (self.matrix,), (self.padding, self.shuffle)

    @classmethod
    def tree_unflatten(cls, static, leaves):
        self = object.__new__(cls)
        (self.matrix,), (self.padding, self.shuffle) = leaves, static
        return self

    def __vector_space__(self):
        return self.space

    @property
    def space(self):
        return ToySpace(len(self.matrix), self.matrix.dtype, self.padding, self.shuffle)

    def kernel(self):
        space = self.space
        spread = np.eye(space.placement.length, dtype=space.dtype)[:, space.places]
        with jax.default_matmul_precision("highest"):  # a GPU would round to 10 bits
            return ToyKernel(spread @ self.matrix @ spread.T, jnp.asarray(spread.any(axis=1)))

    def norm_bound(self):
        return jnp.abs(self.matrix).sum(axis=1).max(initial=0)

    def weakest_term(self, significant=False):
        return self.norm_bound()

    def to_scipy(self):
        return scipy.sparse.csr_matrix(np.asarray(self.matrix))

    def require_hermitian(self):
        if isinstance(self.matrix, jax.core.Tracer):
            return 1
        matrix = np.asarray(self.matrix)
        if not np.isfinite(matrix).all():
            raise ValueError("H is not finite")
        if not np.allclose(matrix, matrix.conj().T, atol=1e-6):
            raise ValueError("H is not Hermitian")
        return 1

    def describe(self):
        return {"matrix": hashlib.sha256(np.asarray(self.matrix).tobytes()).hexdigest()}


def limit_vectors(monkeypatch, most):
    """Every device has room for only so many vectors."""

    def require(budget, count, job, remedy="", gathered=0):
        if count > most:
            raise MemoryError(f"{job} needs {count} vectors. {remedy}")

    monkeypatch.setattr(Budget, "fits", lambda *_: most)
    monkeypatch.setattr(Budget, "require", require)
