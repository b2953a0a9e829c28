"""The allowed states of a configuration with a stabiliser or with shared sites.

Both constraints are sparse unitaries that must act as 1. They couple only small sets of paths, so
they are solved set by set and no d×d matrix is formed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..fusion.generators import Generators, Move, Order
from ..fusion.paths import ZERO
from ..runtime import memory

# Translations in y braid, and with `ends` so do those in x.
_REMEDY = "Leave out the momentum in y, as in momentum=(nx, None), or on a ring the `ends`."


class Subspace(NamedTuple):
    """Orthonormal states, as the non-zero amplitudes <path|state>."""

    dim: int
    paths: np.ndarray
    states: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of_first_paths(cls, count: int) -> "Subspace":
        return cls(count, np.arange(count), np.arange(count), np.ones(count, complex))


class OrbitKind(NamedTuple):
    """What short orbits of one kind have in common."""

    stabiliser: int  # its order
    subspaces: list[Subspace]  # one for each character of the stabiliser
    character: np.ndarray  # which of them each sector takes


def sharing_penalty(
    generators: Generators, order: Order, shares: Sequence[bool]
) -> sparse.csr_array:
    """Σ |1 - U|² over the braids U among anyons of one site, which must all act trivially.

    `shares[i]` says that anyons i and i + 1 are on one site. Like anyons are exchanged. Unlike ones
    are wound fully round each other, since half of that depends on the gauge.
    """
    identity = sparse.csr_array(sparse.identity(generators.space(order).dim, dtype=complex))
    penalty = 0 * identity
    for first in range(len(shares)):
        approach, now = identity, order
        for i in range(first, len(shares)):
            if not shares[i]:
                break
            after, exchange = generators.move(now, Move.COUNTERCLOCKWISE, i)
            braid = exchange
            if after != now:
                braid = generators.move(after, Move.COUNTERCLOCKWISE, i)[1] @ exchange
            change = (braid - identity) @ approach
            penalty = penalty + change.conj().T @ change
            approach, now = exchange @ approach, after
    penalty.data[np.abs(penalty.data) < 1e-9] = 0
    penalty.eliminate_zeros()
    return sparse.csr_array(penalty)


def split_by_character(
    penalty: sparse.csr_array, translations: Sequence[sparse.csr_array], characters: np.ndarray
) -> list[Subspace]:
    """For each row of `characters`, the states of no penalty with those translation eigenvalues.

    `translations` is a whole stabiliser group, and `characters` (group, group) all its characters.
    """
    # Σ_j (j + 1) P_j, with P_j the projector on character j, labels all of them at once.
    weights = np.arange(1, len(characters) + 1) @ characters.conj() / len(translations)
    labeller = sum(weight * matrix for weight, matrix in zip(weights, translations, strict=True))
    found: list[list[tuple[np.ndarray, ...]]] = [[] for _ in characters]
    dims = [0] * len(characters)
    for paths, (labels, penalties) in _blocks([sparse.coo_array(labeller), penalty.tocoo()]):
        if penalties.any():
            cost, vectors = np.linalg.eigh(penalties)
            free = (vectors * (cost < 1e-7)[:, None]) @ vectors.conj().swapaxes(1, 2)
            labels = free @ labels @ free
        values, vectors = np.linalg.eigh(labels)
        if np.abs(values - np.rint(values)).max() > 1e-3:
            raise ValueError("translations are not consistent for this model: check its F and R")
        for j in range(len(characters)):
            block, column = np.nonzero(np.rint(values) == j + 1)
            states = vectors[block, :, column]
            state, entry = np.nonzero(np.abs(states) > ZERO)
            found[j].append((paths[block[state], entry], dims[j] + state, states[state, entry]))
            dims[j] += len(block)
    return [
        Subspace(dim, *(np.concatenate(part) for part in zip(*parts, strict=True)))
        for dim, parts in zip(dims, found, strict=True)
    ]


def _blocks(matrices: list[sparse.coo_array]) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """The joint diagonal blocks, size by size: paths (n, size) and entries (n, size, size)."""
    from scipy.sparse.csgraph import connected_components

    _, block_of = connected_components(sum(abs(m) > ZERO for m in matrices), directed=False)
    size_of = np.bincount(block_of)[block_of]
    by_block = np.argsort(block_of, kind="stable")
    for size in np.unique(size_of).tolist():
        paths = by_block[size_of[by_block] == size].reshape(-1, size)
        memory.require(
            80 * paths.size * size,
            f"resolving the momentum of a symmetric configuration ({size:,} coupled fusion states)",
            _REMEDY,
        )
        place = np.zeros(len(block_of), dtype=int)
        place[paths.ravel()] = np.arange(paths.size)
        entries = []
        for matrix in matrices:
            own = (size_of[matrix.row] == size) & (block_of[matrix.row] == block_of[matrix.col])
            dense = np.zeros((paths.size, size), dtype=complex)
            dense[place[matrix.row[own]], place[matrix.col[own]] % size] = matrix.data[own]
            entries.append(dense.reshape(-1, size, size))
        yield paths, entries
