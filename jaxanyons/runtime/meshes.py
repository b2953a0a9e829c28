"""Calls under a user's own mesh: that of `jax.set_mesh`, or of `jax.shard_map`.

JAX then keeps in the type of each array how it is split, or along which axes of the mesh its value
varies.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Tree = TypeVar("Tree")


def user_mesh() -> AbstractMesh | None:
    """That of an enclosing `set_mesh` or `shard_map`."""
    return None if (mesh := jax.sharding.get_abstract_mesh()).empty else mesh


def user_devices() -> tuple[jax.Device, ...]:
    """Those of an enclosing `set_mesh`, if JAX tells: it does not in traced code, or before 0.8."""
    try:
        mesh = jax.sharding.get_mesh()
    except (AttributeError, ValueError):
        return ()
    return () if mesh.empty else tuple(mesh.devices.flat)


def constrained(tree: Tree, sharding: NamedSharding) -> Tree:
    """Arrays split in that way, whether or not the mesh's axes are explicit."""
    if not sharding.mesh.explicit_axes:
        return lax.with_sharding_constraint(tree, sharding)
    mesh = sharding.mesh.abstract_mesh
    return jax.sharding.reshard(tree, NamedSharding(mesh, sharding.spec))


def untyped(array: jax.Array, theirs: AbstractMesh, ours: AbstractMesh) -> jax.Array:
    """An array of a mesh with explicit axes, as one of `ours`, which has none. Nothing moves."""
    if not theirs.explicit_axes or jax.typeof(array).sharding.mesh == ours:
        return array
    if jax.typeof(array).sharding.mesh.empty:  # so that its gradient returns to their mesh
        with jax.sharding.use_abstract_mesh(theirs):
            array = constrained(array, NamedSharding(theirs, PartitionSpec()))
    return jax.sharding.reshard(array, NamedSharding(ours, PartitionSpec()))


def varying_axes(*trees: object) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which JAX knows some leaf to vary."""
    if (mesh := user_mesh()) is None or not mesh.manual_axes:
        return frozenset()
    kinds = (jax.typeof(own) for own in jax.tree.leaves(trees) if isinstance(own, jax.core.Tracer))
    return frozenset().union(
        *(k.manual_axis_type.varying if hasattr(k, "manual_axis_type") else k.vma for k in kinds)
    )


def with_shape(kind: jax.core.ShapedArray, shape: tuple[int, ...]) -> jax.core.ShapedArray:
    """The type of an array of another shape, which varies as one of this `kind` does."""
    whole = kind.sharding.update(spec=PartitionSpec(*[None] * len(shape)))
    return kind.update(shape=shape, weak_type=False, sharding=whole)


def unvarying(kind: jax.core.AbstractValue) -> jax.core.ShapedArray:
    """The type of such an array on the present mesh, without the axes along which it varies."""
    assert isinstance(kind, jax.core.ShapedArray)
    if (mesh := user_mesh()) is None:
        return kind
    whole = NamedSharding(mesh, PartitionSpec(*[None] * kind.ndim))
    return jax.core.ShapedArray(kind.shape, kind.dtype, kind.weak_type, sharding=whole)


def varying_like(tree: Tree, *others: object) -> Tree:
    """`tree`, with each leaf marked as varying wherever any leaf of it or of `others` does.

    This changes no value, and outside `shard_map` it does nothing.
    """
    axes = varying_axes(tree, others)

    def marked(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - varying_axes(leaf))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(marked, tree) if axes else tree


# JAX's loops, which under shard_map refuse a carry that starts as a constant and then varies.


def while_loop(
    unfinished: Callable[[Tree], jax.Array], step: Callable[[Tree], Tree], carry: Tree
) -> Tree:
    return lax.while_loop(unfinished, lambda old: varying_like(step(old), old), varying_like(carry))


def fori_loop(
    first: object, stop: object, step: Callable[[jax.Array, Tree], Tree], carry: Tree
) -> Tree:
    carry = varying_like(carry, first, stop)
    kind = jax.numpy.result_type(first, stop)  # under `disable_jit`, JAX counts in Python's ints

    def marked_step(i: jax.Array, old: Tree) -> Tree:
        return varying_like(step(jax.numpy.asarray(i, kind), old), old)

    return lax.fori_loop(first, stop, marked_step, carry)
