"""Listing a map that adds anyons, by the ways to take them out of each of the target's rows."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays.host import distinct, spans
from ...basis.gathering import gather
from ...basis.rows import Rows
from ...fusion.generators import Move
from ...fusion.paths import ZERO
from ...fusion.removal import remove_pair, remove_particle
from ...fusion.words import Words
from ...kernels.transfer_table import Transfers
from ...lattices import geometry
from ...runtime import memory

_NUMBERS_PER_CHUNK = 2**20
_BATCH_ROWS = 2**18
# What the list, and then sorting it into tables, holds for each removal.
_LISTING_BYTES = 100


class _Removals(NamedTuple):
    """After `words`, the anyons stand from `places` on in the fusion order."""

    rows: np.ndarray
    anyons: list[np.ndarray]  # their numbers in the configuration
    couplings: np.ndarray
    words: np.ndarray
    places: np.ndarray
    crowding: np.ndarray


def _particles(rows: Rows, words: Words, sites: np.ndarray, added: Sequence[int]) -> _Removals:
    alike = np.flatnonzero(np.equal(rows.system.order, added[0]))
    own = sites[alike]
    # Like bosons on one site go as one, with the factor √n.
    anyon, row = np.nonzero(np.diff(own, axis=0, prepend=-1))
    site, lineup = own[anyon, row], rows.braiding.lineup(sites)
    start, places = rows.braiding.start(words, lineup.keys)[row], lineup.places[alike[anyon], row]
    return _Removals(row, [alike[anyon]], site, start, places, (own[:, row] == site).sum(axis=0))


def _pairs(rows: Rows, words: Words, sites: np.ndarray, added: Sequence[int]) -> _Removals:
    walks, (a, b) = rows.braiding.walks, added
    alone = (sites[:, None] == sites).sum(axis=0) == 1
    first, second = (alone & np.equal(rows.system.order, charge)[:, None] for charge in (a, b))
    meets = (walks.partners[:, sites][:, :, None] == sites) & first[:, None] & second
    direction, mover, partner, row = np.nonzero(meets)
    stops = sites[[mover, partner], row]
    walk = walks.outgoing[direction, stops[0]]
    word, places = gather(rows.braiding, words, sites[:, row], stops, walk[None])
    # Undo the turn that took the pair from the +x direction to its bond's, by at most π.
    turned = np.flatnonzero(~walks.rightward[walk] & (not words.trivial))
    rising = geometry.links(rows.system.lattice).step[..., 1].ravel()[walk[turned] // 2] >= 0
    word[turned] = words.then(word[turned], rising * Move.CLOCKWISE, places[turned])
    return _Removals(row, [mover, partner], walk // 2, word, places, np.ones_like(row))


def list_transfers(source: Rows | None, target: Rows, added: Sequence[int]) -> Transfers:
    """For one ordinary particle on each site, or a pair on each bond. None is the vacuum."""
    words = target.braiding.new_words()
    left_words = None if source is None else source.braiding.new_words()
    find = _pairs if len(added) == 2 else _particles
    size = target.system.n_anyons**2 * len(target.braiding.walks.partners)
    kinds: dict[tuple[int, ...], int] = {}
    chunks = []
    for start, stop in spans(0, target.count, max(_NUMBERS_PER_CHUNK // size, 1)):
        sites = target.sites[:, start:stop]
        found = find(target, words, sites, added)
        sources = shifts = moves = np.zeros(len(found.rows), np.int32)
        if source is not None and left_words is not None and len(found.rows):
            left = _what_is_left(source, target, sites, found)
            sources, shifts = source.orbits.locate(left)
            moves = source.braiding.start(left_words, source.braiding.lineup(left).keys)
            if not left_words.trivial:
                moves = source.braiding.translate(left_words, moves, left, shifts)
        digits = [found.words, found.places * (not words.trivial), moves, found.crowding]
        examples, groups = distinct(digits)
        keys = zip(*(digit[examples].tolist() for digit in digits), strict=True)
        numbers = np.array([kinds.setdefault(key, len(kinds)) for key in keys], np.int32)[groups]
        if not start:  # the first rows foretell the rest
            count = len(numbers) * target.count // stop
            advice = "Use fewer anyons, or a momentum sector."
            memory.require(_LISTING_BYTES * count, f"Listing about {count:,} removals", advice)
        couplings = found.couplings.astype(np.int32)
        chunks.append((found.rows + start, sources, couplings, shifts.astype(np.int32), numbers))

    remove = cache(partial(remove_pair if len(added) == 2 else remove_particle, words.generators))
    matrices = [sparse.csr_array((0, words.dim), dtype=complex)]
    listed = np.array(list(kinds), np.int64).reshape(-1, 4)
    for span in spans(0, len(listed), max(_BATCH_ROWS // words.dim, 1)):
        matrices.append(_matrices(words, remove, left_words, listed[slice(*span)]))
    # The vacuum is its own orbit, so that every translation is in its stabiliser.
    stack = (
        sparse.vstack(matrices, "csr") * (target.orbits.n_shifts if source is None else 1) ** 0.5
    )
    targets, sources, couplings, shifts, numbers = map(np.concatenate, zip(*chunks, strict=True))
    return Transfers(targets, sources, couplings, shifts, numbers, sparse.csr_array(stack))


def _what_is_left(source: Rows, target: Rows, sites: np.ndarray, found: _Removals) -> np.ndarray:
    """The configurations without the anyons, with the species in the source's order."""
    stays = np.ones((len(found.rows), len(sites)), bool)
    for anyons in found.anyons:
        stays[np.arange(len(anyons)), anyons] = False
    species = [list(source.system.counts).index(a) for a in np.array(target.system.order)[stays[0]]]
    left = sites.T[found.rows][stays].reshape(len(stays), -1).T
    return left[np.argsort(species, kind="stable")]


def _matrices(
    words: Words,
    remove: Callable[[tuple[int, ...], int], sparse.csr_array],
    left_words: Words | None,
    kinds: np.ndarray,
) -> sparse.csr_array:
    """√crowding · translation · removal · word, one above the other."""
    word, place, move, crowding = kinds.T
    removals = [remove(words.orders[w], i) for w, i in zip(word, place.tolist(), strict=True)]
    stack = _pairwise(sparse.vstack(removals, "csr"), _stack(words, word))
    if left_words is not None:
        stack = _pairwise(_stack(left_words, move), stack)
    stack = sparse.diags(np.repeat(np.sqrt(crowding), removals[0].shape[0])) @ stack
    stack.data[np.abs(stack.data) < ZERO] = 0
    stack.eliminate_zeros()
    return sparse.csr_array(stack)


def _stack(words: Words, numbers: np.ndarray) -> sparse.csr_array:
    """`words.stack`, with each word multiplied out once."""
    used, which = np.unique(numbers, return_inverse=True)
    return words.stack(used)[(which[:, None] * words.dim + np.arange(words.dim)).ravel()]


def _pairwise(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The product of each matrix of one stack with its like in another."""
    entries, inner = first.tocoo(), first.shape[1]
    height = first.shape[0] * inner // second.shape[0]
    places = entries.row, entries.row.astype(np.int64) // height * inner + entries.col
    return sparse.csr_array((entries.data, places), (first.shape[0], second.shape[0])) @ second
