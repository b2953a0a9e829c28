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
from ..fusion.words import Words
from ..runtime import memory

# Translations in y braid, and with `ends` so do those in x.
_REMEDY = (
    "Leave out any rotation, the momentum in y, as in momentum=(nx, None), or on a ring the `ends`."
)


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
    is_plain: bool = False  # whether its states are just its paths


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


def distinct_characters(characters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each set of equal rows, and the set of every row."""
    grid = np.rint(np.hstack([characters.real, characters.imag]) * 1e6 + 0.123).astype(int)
    _, chosen, sets = np.unique(grid, axis=0, return_index=True, return_inverse=True)
    return chosen, sets.ravel()


def split_by_turn(
    space: Subspace, words: Words, turn: int, order: int, values: np.ndarray
) -> list[Subspace]:
    """The states of `space` with each of `values`, for a word whose power `order` is a number."""
    if not space.dim:
        return [space] * len(values)
    states = sparse.csr_array(
        (space.amplitudes, (space.paths, space.states)), (words.dim, space.dim)
    )
    if 2 * space.dim > words.dim:
        images = words.matrix(turn) @ states
    else:  # the word's own matrix would take far longer
        job = f"turning {space.dim:,} of {words.dim:,} fusion states"
        memory.require(80 * words.dim * space.dim, job, _REMEDY)
        images = words.apply(turn, states.toarray())
    matrix = sparse.csr_array(states.conj().T @ images)
    powers = [sparse.csr_array(sparse.identity(space.dim, dtype=complex))]
    for _ in range(1, order):
        powers.append(_product(matrix, powers[-1]))
    parts = []
    for dim, rows, columns, amplitudes in split_by_character(
        0 * powers[0], powers, values[:, None] ** np.arange(order)
    ):
        own = _product(states, sparse.csr_array((amplitudes, (rows, columns)), (space.dim, dim)))
        entries = own.tocoo()
        parts.append(Subspace(dim, entries.row, entries.col, entries.data))
    return parts


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """By BLAS where both are nearly full, and without what cancels."""
    is_full = all(4 * own.nnz > np.prod(own.shape) for own in (left, right))
    product = sparse.csr_array(left.toarray() @ right.toarray() if is_full else left @ right)
    product.data[np.abs(product.data) < ZERO] = 0
    product.eliminate_zeros()
    return product


def split_by_character(
    penalty: sparse.csr_array, translations: Sequence[sparse.csr_array], characters: np.ndarray
) -> list[Subspace]:
    """For each row of `characters`, the states of no penalty with those translation eigenvalues.

    `translations` is a whole group, and `characters` (count, group) some of its characters.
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


def real_states(matrix: sparse.sparray) -> sparse.csr_array:
    """A unitary whose columns have matrix @ conj(column) = column, for a symmetric unitary."""
    states = sparse.csr_array(matrix.shape, dtype=complex)
    for paths, (blocks,) in _blocks([sparse.coo_array(matrix)]) if matrix.shape[0] else ():
        x, y, size = blocks.real, blocks.imag, paths.shape[1]
        parts = np.linalg.eigh(np.block([[x, y], [y, -x]]))[1][..., size:]  # of the eigenvalue 1
        places = map(np.ravel, np.broadcast_arrays(paths[:, :, None], paths[:, None]))
        values = parts[:, :size] + 1j * parts[:, size:]
        states += sparse.csr_array((values.ravel(), tuple(places)), matrix.shape)
    return states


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
