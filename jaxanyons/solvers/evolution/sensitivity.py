"""What the two backward passes share: derivatives by the leaves of H, and by the observations.

For a loss L, let the *costate* λ(t) be the conjugate cotangent of the state. It obeys the
Schrödinger equation, and gains a *source* at each time that is observed. Then

    dL/dθ = ∫ dt Re <λ| -i ∂H/∂θ |ψ>.

A backward pass takes ψ and λ back to the start together, so it stores no states.
See Khaneja et al., J. Magn. Reson. 172, 296 (2005).
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...interface.protocols import LinearMap
from ..vectors import Tree, dot
from .drive import Drive, inside, operator_at
from .summands import summands
from .traced_function import TracedFunction

# An entry for each leaf of a pytree: None where the leaf is not differentiated.
PerLeaf: TypeAlias = list[jax.Array | None]


class Parametrised(Generic[Tree]):
    """A pytree, as a function of its `parameters`: the leaves where `mask` is not None."""

    def __init__(self, tree: Tree, mask: Sequence[object]) -> None:
        self.tree = tree
        self._leaves, self._structure = jax.tree.flatten(tree)
        pairs = zip(self._leaves, mask, strict=True)
        self.parameters: PerLeaf = [None if marked is None else leaf for leaf, marked in pairs]

    def given(self, parameters: PerLeaf) -> Tree:
        pairs = zip(self._leaves, parameters, strict=True)
        return jax.tree.unflatten(
            self._structure, [old if new is None else new for old, new in pairs]
        )


def time_derivative(H: LinearMap, costate: jax.Array, psi: jax.Array) -> jax.Array:
    """The change of the loss for each unit of time that ψ spends longer under H."""
    return dot(costate, H.kernel().apply(psi)).imag.astype(float)


def by_parameters(
    H: Parametrised[LinearMap | Drive], time: jax.Array, psi: jax.Array, cotangent: jax.Array
) -> PerLeaf:
    """The gradient of Re Σ cotangent · H(time) ψ. Terms that have no parameter are left out."""
    changes, structure = [own is not None for own in H.parameters], jax.tree.structure(H.tree)
    if isinstance(H.tree, TracedFunction):
        program = H.tree.program
        changes, structure = program.depending_on(np.flatnonzero(changes)), program.structure
    parts = [own for own in summands(structure, changes) if own.changing]

    def product(parameters: PerLeaf) -> jax.Array:
        leaves, total = jax.tree.leaves(operator_at(H.given(parameters), time)), 0 * psi
        for summand in parts:
            total = summand.of(leaves).kernel().accumulate(psi, total)
        return total

    return jax.vjp(product, H.parameters)[1](cotangent)[0]


class ByObservations(NamedTuple):
    """The gradient so far by the parameters of `observe`, and by the times if that is wanted."""

    parameters: PerLeaf
    times: jax.Array | None


class Sources:
    """The cotangents of a run. `rows` has those of the observed leaves that the loss uses.

    times[0] is the start, and `by_final` belongs to the state at the last time.
    """

    def __init__(
        self,
        H: LinearMap | Drive,
        observe: Parametrised[TracedFunction[Any]],
        times: jax.Array,
        rows: dict[int, jax.Array],
        by_final: jax.Array | None,
    ) -> None:
        self.times, self._H, self._observe = times, H, observe
        self._rows, self._by_final = rows, by_final

    def nothing(self, by_times: bool) -> ByObservations:
        zeros = self._observe.parameters, self.times if by_times else None
        return ByObservations(*jax.tree.map(jnp.zeros_like, zeros))

    def at(
        self, index: jax.Array, psi: jax.Array, totals: ByObservations
    ) -> tuple[jax.Array, ByObservations]:
        """The source at times[index], where the state is `psi`; and `totals` with its share."""

        def used_leaves(parameters: PerLeaf, vector: jax.Array) -> dict[int, jax.Array]:
            leaves = jax.tree.leaves(self._observe.given(parameters)(vector))
            return {place: leaves[place] for place in self._rows}

        row = jax.tree.map(
            lambda own: lax.dynamic_index_in_dim(own, index - 1, 0, False), self._rows
        )
        part, source = jax.vjp(used_leaves, self._observe.parameters, psi)[1](row)
        if self._by_final is not None:
            source += self._by_final * (index == len(self.times) - 1).astype(psi.real.dtype)
        totals = totals._replace(parameters=jax.tree.map(jnp.add, totals.parameters, part))
        return source.conj(), self.with_time(totals, index, source.conj(), psi)

    def with_time(
        self, totals: ByObservations, index: jax.Array, costate: jax.Array, psi: jax.Array
    ) -> ByObservations:
        """With the derivative by times[index]. The start takes minus the whole costate."""
        if totals.times is None:
            return totals
        time, other = (
            lax.dynamic_index_in_dim(self.times, i, 0, False) for i in (index, abs(index - 1))
        )
        slope = time_derivative(
            operator_at(self._H, inside(time, other, jnp.zeros(()))), costate, psi
        )
        return totals._replace(
            times=jnp.where(np.arange(len(self.times)) == index, slope, totals.times)
        )


class Gradient(NamedTuple):
    """The end of a backward pass: ψ and λ at the start, the derivatives, and an error estimate."""

    psi: jax.Array
    costate: jax.Array
    by_H: PerLeaf
    by_observations: ByObservations
    by_jumps: jax.Array | None
    error: jax.Array
