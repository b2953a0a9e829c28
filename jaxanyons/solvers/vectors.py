"""Working vectors: their devices, their inner products, and random ones."""

import functools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from ..arrays.traced import in_traced_code
from ..interface.halves import RealSubspace, projector
from ..interface.protocols import Hermitian, Kernel
from ..runtime.devices import WHOLE
from ..runtime.transfers import to_devices

Tree = TypeVar("Tree")
HIGHEST = lax.Precision.HIGHEST
# Terms added one after another, by their size in bytes. Rounding grows with this number, and not
# with the vector's length.
_LONGEST_RUN = {4: 128, 8: 2048}
# NumPy draws a vector of this length in a tenth of the time that JAX's generator takes to compile.
_DRAWN_ON_HOST = 2**20


def is_on_cpu(vector: jax.Array) -> bool:
    return all(getattr(device, "platform", "") == "cpu" for device in vector.sharding.device_set)


def on_device_of(vector: jax.Array, numbers: Tree) -> Tree:
    """`numbers`, bound to a device if `vector` is bound to just one.

    A program's results are, and JAX would compile it again when they come back as its arguments.
    """
    is_bound = vector.committed and len(vector.sharding.device_set) == 1
    return jax.device_put(numbers, *vector.devices()) if is_bound else numbers


def resident(vector: jax.Array, kernel: Tree) -> Tree:
    """`kernel` with its couplings on the devices of `vector`, or every step would copy them."""
    sharding = vector.sharding

    def moved(leaf: object) -> object:
        if isinstance(leaf, jax.Array):
            return leaf
        if len(sharding.device_set) == 1:
            return jax.device_put(leaf, *vector.devices() if vector.committed else ())
        assert isinstance(sharding, NamedSharding)
        whole, array = NamedSharding(sharding.mesh, WHOLE), np.asarray(leaf)
        return to_devices(array.shape, whole, lambda _: array)

    return jax.tree.map(moved, kernel)


def sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each of two or more real vectors, in blocks, in one pass over their inputs.

    XLA fuses a reduction of several operands with the arithmetic that makes them. On a CPU,
    `jnp.sum` and `jnp.vdot` first write the products to memory, which takes ten times as long.
    """
    # A multiple of the number of devices that hold the vector, so that no block spans two.
    devices = jax.device_count()
    parts = math.gcd(terms[0].size, math.lcm(devices, *range(1, min(devices, 8) + 1)))
    tiles, runs = functools.partial(_sums_in_tiles, parts), functools.partial(_sums_in_runs, parts)
    return lax.platform_dependent(*terms, tpu=tiles, cpu=runs, default=_sums_at_once)


def _sums_at_once(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """A GPU adds in a tree by itself. Given blocks, its compiler may store the terms first."""
    return _reduced(terms, 0)


def _reduced(terms: tuple[jax.Array, ...], axis: int) -> tuple[jax.Array, ...]:
    def add(left: tuple[jax.Array, ...], right: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(a + b for a, b in zip(left, right, strict=True))

    return lax.reduce(terms, tuple(np.zeros((), term.dtype) for term in terms), add, (axis,))


def _sums_in_tiles(parts: int, *terms: jax.Array) -> tuple[jax.Array, ...]:
    """A TPU stores a vector in tiles of 8 × 128, and copies it to cut it in any other way."""
    block, leading = (_LONGEST_RUN[4], 8, 128), (parts,) if parts > 1 else ()
    widths = [(0, 0)] * len(leading) + [(0, -(terms[0].size // parts) % math.prod(block))]
    padded = (jnp.pad(term.reshape(*leading, -1), widths) for term in terms)
    return tuple(term.reshape(*leading, -1, *block).sum(-3).sum(-3).sum() for term in padded)


def _sums_in_runs(parts: int, *terms: jax.Array) -> tuple[jax.Array, ...]:
    terms = tuple(term.reshape(parts, -1) for term in terms)
    while (length := terms[0].shape[1]) != 1:
        blocks = max(-(-length // _LONGEST_RUN[terms[0].dtype.itemsize]), 1)
        padded = (jnp.pad(term, ((0, 0), (0, -length % blocks))) for term in terms)
        terms = _reduced(tuple(p.reshape(parts, blocks, -1) for p in padded), 2)
    return tuple(term.sum() for term in terms)


@jax.custom_jvp
def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """<left|right> of two complex vectors, accurate at any length, with no temporary vector."""
    product = left.conj() * right
    real, imaginary = sums(product.real, product.imag)
    # Each part needs the other, or taking one alone would leave XLA the slow, single reduction.
    return lax.complex(real + 0 * imaginary, imaginary + 0 * real)


@dot.defjvp
def _dot_jvp(
    vectors: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    # JAX would differentiate the fused reduction by unrolling it.
    (left, right), (d_left, d_right) = vectors, tangents
    return dot(left, right), jnp.sum(d_left.conj() * right + left.conj() * d_right)


def norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm of a complex vector, as accurate as `dot`."""
    return jnp.sqrt(dot(vector, vector).real)


@jax.jit
def matrix_element(kernel: Kernel, vector: jax.Array) -> jax.Array:
    return dot(vector, kernel.apply(vector))


@jax.jit
def _draw(kernel: Kernel, key_words: jax.Array) -> jax.Array:
    return kernel.random(jax.random.wrap_key_data(key_words, impl="threefry2x32"))


def random_vector(H: Hermitian, seed: int, draw: int = 0) -> jax.Array:
    """The start of a search for levels; each `draw` of a seed is independent of the others."""
    place = H.space.placement
    if place.length > _DRAWN_ON_HOST or place.devices.parts > 1 or in_traced_code():
        return _drawn_on_device(H, seed, draw)
    space = H.space.entries if isinstance(H.space, RealSubspace) else H.space
    numbers = np.random.default_rng([seed, draw]).normal(0, 0.5**0.5, 2 * space.dim)
    return projector(H.space)(space.embed(numbers.view(complex)))


def _drawn_on_device(H: Hermitian, seed: int, draw: int) -> jax.Array:
    key_words = np.random.SeedSequence([seed, draw]).generate_state(2)
    return projector(H.space)(_draw(H.kernel(), key_words))


@jax.jit
def _sample(kernel: Kernel, seed: np.uint32, sample: np.uint32) -> jax.Array:
    return kernel.random(jax.random.fold_in(jax.random.key(seed), sample))


def sample_vector(H: Hermitian, seed: int = 0, sample: int = 0) -> jax.Array:
    """One of the independent vectors that estimate a trace."""
    if seed >= 2**32:  # beyond what a JAX key takes in 32-bit mode
        return _drawn_on_device(H, seed, sample)
    return projector(H.space)(_sample(H.kernel(), np.uint32(seed), np.uint32(sample)))
