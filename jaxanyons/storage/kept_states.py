"""States among the observations of `evolve`, which a file holds as plain arrays of flat states.

Their last entries count in a basis that LAPACK chose. So the file holds that basis too, and on a
machine that chooses another they are converted. An array is known to hold states if its last row is
a multiple of the final state. Others of that shape may be states, as H ψ is, or not, as the
overlaps with all eigenstates are. There they are withheld.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np
from scipy import sparse

from ..common.types import Array
from ..interface.results import Evolution
from ..interface.states import from_flat
from ..runtime.transfers import LazyArray, on_host
from .stored_form import StoredSpace

PREFIX = "flat_basis/"
_PARTS = "data", "indices", "indptr"
# States that differ by less than this share of their norm are the same.
_SAME = 1e-4


class Unreadable:
    """Stands for states that have no meaning on this machine. Any use of it says so."""

    def __init__(self, shape: tuple[int, ...], reason: str) -> None:
        self.shape, self._reason = shape, reason

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(self._reason)

    __array__ = __jax_array__ = __getitem__ = __iter__ = __abs__ = __neg__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __matmul__ = __rmatmul__ = conj = _refuse
    T = real = imag = property(_refuse)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return "<states in another machine's basis: load them there>"


def state_axes(space: StoredSpace, leaf: object, first: int = 1, kinds: str = "c") -> list[int]:
    """The axes, from the `first` on, along which an array of those dtype `kinds` may be states."""
    if not isinstance(leaf, np.ndarray | jax.Array | LazyArray) or leaf.dtype.kind not in kinds:
        return []
    return [i for i, n in enumerate(leaf.shape) if i >= first and n in (space.dim, space.size)]


def basis_arrays(space: StoredSpace, observed: object) -> dict[str, np.ndarray]:
    """What a file needs beside `observed`, by name."""
    if not any(state_axes(space, leaf, kinds="cf") for leaf in jax.tree.leaves(observed)):
        return {}
    basis = space.chosen_basis()
    return {PREFIX + part: getattr(basis, part) for part in _PARTS}


def change_of_basis(space: StoredSpace, arrays: Mapping[str, Any]) -> sparse.csr_array | None:
    """The unitary from the basis among `arrays` to this machine's; None if they are the same."""
    here = space.chosen_basis()
    there = sparse.csr_array(tuple(arrays[PREFIX + part] for part in _PARTS), here.shape)
    if np.abs((here - there).data).max(initial=0) < 1e-13:
        return None
    return sparse.csr_array(here.conj().T @ there)


def converted(
    space: StoredSpace, states: Array | LazyArray, axis: int, change: sparse.csr_array
) -> np.ndarray:
    """A new array, on the host and with no padding."""
    rows = np.moveaxis(np.asarray(LazyArray.of(states)), axis, 0)[: space.dim].copy()
    tail = rows[space.dim - change.shape[0] :]
    tail[:] = (change @ tail.reshape(len(tail), -1)).reshape(tail.shape)
    return np.moveaxis(rows, 0, axis)


class KeptStates:
    """The `leaves` of a loaded result's `observed` that may be states.

    Attributes:
        complex: {leaf: the axes along which it may be states}.
        real: those that may be the real or the imaginary parts of states.
        final: the result's last state, on the host.
    """

    def __init__(self, path: str, run: Evolution, space: StoredSpace) -> None:
        self.path, self.space, self._run = path, space, run
        self.leaves, self._structure = jax.tree.flatten(run.observed)
        numbered = list(enumerate(self.leaves))
        self.complex = {i: axes for i, leaf in numbered if (axes := state_axes(space, leaf))}
        self.real = [i for i, leaf in numbered if state_axes(space, leaf, kinds="f") == [1]]

    @functools.cached_property
    def final(self) -> np.ndarray:
        return on_host(self._run.state)[: self.space.dim]

    def last_rows(self, i: int) -> np.ndarray:
        rows = np.moveaxis(on_host(self.leaves[i][-1]), self.complex.get(i, [1])[-1] - 1, -1)
        return rows[..., : self.space.dim].reshape(-1, self.space.dim)

    def put(self, i: int, states: np.ndarray) -> None:
        is_split = isinstance(self.leaves[i], jax.Array)
        self.leaves[i] = from_flat(self.space, LazyArray.of(states)) if is_split else states

    def withhold(self, leaves: Iterable[int], cause: str) -> None:
        for i in leaves:
            self.leaves[i] = Unreadable(
                self.leaves[i].shape,
                f"these arrays in {self.path} may be in another machine's basis, and {cause}. Load "
                "the file where it was written, and save any states there with save(path, states, "
                "basis). If they depend on no basis, load(path) gives them as they are.",
            )

    def convert(self, change: sparse.csr_array) -> None:
        """Convert those that are known to be states, and withhold those that may be."""
        then, rows = converted(self.space, self.final, 0, change.conj().T), self.last_rows
        known = [
            i for i, own in self.complex.items() if len(own) == 1 and _are_multiples(rows(i), then)
        ]
        parts = [
            i for i in self.real if any(_are_multiples(rows(i), p) for p in (then.real, then.imag))
        ]
        for i in known:
            self.put(i, converted(self.space, self.leaves[i], self.complex[i][0], change))
        self.withhold([*self.complex.keys() - known, *parts], "they are not the evolved states")

    def result(self) -> Evolution:
        return dataclasses.replace(
            self._run, observed=jax.tree.unflatten(self._structure, self.leaves)
        )


def _are_multiples(rows: np.ndarray, state: np.ndarray) -> bool:
    """Whether each is a multiple of `state` other than zero."""
    factors = rows @ state.conj() / (np.vdot(state, state) or 1)
    return bool(factors.all()) and all(map(agree, np.outer(factors, state), rows))


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.linalg.norm(first - second) <= _SAME * np.linalg.norm(second))


def rows_with_states(data: Mapping[str, Any], origin: float = 0.0) -> list[tuple[int, str]]:
    """The observations whose state a checkpoint holds too: their row, and the vector's name."""
    return [
        (row, name)
        for name, time in (("current", data["time"] + origin), ("final", data["times"][-1]))
        for row in np.flatnonzero(data["filled"] & (data["times"] == time))[:1].tolist()
    ]
