"""The hops of a map that adds anyons, found by removing them from each row of the target."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays.host import distinct
from ...arrays.threads import spans
from ...configurations.gathering import gather
from ...fusion.generators import Generators, Move, Order
from ...fusion.paths import ZERO
from ...fusion.removal import remove_pair, remove_particle
from ...fusion.words import Words
from ...runtime.devices import Devices
from ...space.rows import Rows
from ...tables.hops import Stack
from ...tables.map_hops import MapHops, require_room_to_list

_NUMBERS_PER_CHUNK = 2**20
_BATCH_ROWS = 2**18


class _Removals(NamedTuple):
    """After the braid `words`, the anyons are adjacent in fusion order, from `places` on."""

    rows: np.ndarray
    anyons: list[np.ndarray]  # their numbers in the configuration
    couplings: np.ndarray
    words: np.ndarray
    places: np.ndarray
    crowding: np.ndarray


def _nothing(rows: Rows, words: Words, sites: np.ndarray, added: Sequence[int]) -> _Removals:
    row = np.arange(sites.shape[1])
    start = rows.braiding.start(words, rows.braiding.lineup(sites).keys)
    return _Removals(row, [], 0 * row, start, 0 * row, np.ones_like(row))


def _remove_nothing(generators: Generators, order: Order, place: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.identity(generators.space(order).dim, dtype=complex))


def _particles(rows: Rows, words: Words, sites: np.ndarray, added: Sequence[int]) -> _Removals:
    alike = np.flatnonzero(np.equal(rows.system.order, added[0]))
    own = sites[alike]
    # Identical bosons on one site give one removal, with the factor √n.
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
    walk, pair = walks.outgoing[direction, sites[mover, row]], np.array([mover, partner])
    word, places = gather(rows.braiding, words, sites[:, row], pair, walk[None])
    # Undo the turn that took the pair from the +x direction to its bond's, by at most π.
    turned = np.flatnonzero(~walks.rightward[walk] & (not words.trivial))
    rising = rows.system.lattice.links.step[..., 1].ravel()[walk[turned] // 2] >= 0
    word[turned] = words.then(word[turned], rising * Move.CLOCKWISE, places[turned])
    return _Removals(row, [mover, partner], walk // 2, word, places, np.ones_like(row))


def list_removals(source: Rows, target: Rows, added: Sequence[int], devices: Devices) -> MapHops:
    """For nothing, one particle on each site, or a pair on each bond, with rows on `devices`."""
    words, configurations = target.braiding.new_words(), target.configurations
    left_words = source.braiding.new_words() if source.system.n_anyons else None
    find, count = (_nothing, _particles, _pairs)[len(added)], configurations.shape[1]
    size = target.system.n_anyons**2 * len(target.braiding.walks.partners)
    kinds: dict[tuple[int, ...], int] = {}
    chunks = []
    for start, stop in spans(0, count, max(_NUMBERS_PER_CHUNK // size, 1)):
        sites = configurations[:, start:stop]
        found = find(target, words, sites, added)
        sources = elements = moves = phases = np.zeros(len(found.rows), np.int32)
        if left_words is not None and len(found.rows):
            left = _remaining_sites(source, target, sites, found)
            sources, elements = source.orbits.locate(left)
            phases = source.symmetry.phases(left, elements)
            moves = source.words_of(left_words, left, elements)
        digits = [found.words, found.places * (not words.trivial), moves, found.crowding, phases]
        examples, groups = distinct(digits)
        keys = zip(*(digit[examples].tolist() for digit in digits), strict=True)
        numbers = np.array([kinds.setdefault(key, len(kinds)) for key in keys], np.int32)[groups]
        if not start:  # the first rows are a sample of the rest
            require_room_to_list(len(numbers) * count // stop)
        couplings = found.couplings.astype(np.int32)
        fields = found.rows + start, sources, numbers, couplings, elements.astype(np.int32)
        # What is left on a shared site may have no state.
        chunks.append([field[sources >= 0] for field in fields])

    removal = partial((_remove_nothing, remove_particle, remove_pair)[len(added)], words.generators)
    remove = lru_cache(max(_BATCH_ROWS * 16 // words.dim, 1))(removal)
    paths = target.path_numbers()
    if paths is not None:  # each path of the source comes from about one path for each bond
        require_room_to_list(len(kinds) * len(paths) * source.system.fusion_dim // words.dim)
    matrices = [sparse.csr_array((0, words.dim if paths is None else len(paths)), dtype=complex)]
    listed = np.array(list(kinds), np.int64).reshape(-1, 5)
    scales = np.sqrt(listed[:, 3]) * source.symmetry.gauge.factors(listed[:, 4])
    for span in spans(0, len(listed), max(_BATCH_ROWS // words.dim, 1)):
        own = slice(*span)
        matrices.append(_matrices(words, remove, left_words, listed[own, :3], scales[own], paths))
    stack = Stack(sparse.csr_array(sparse.vstack(matrices, "csr")), source.system.fusion_dim)
    layout, source_layout = (replace(rows.layout, devices=devices) for rows in (target, source))
    hops = MapHops(layout, source_layout, stack, *map(np.concatenate, zip(*chunks, strict=True)))
    return hops if paths is None else hops.into_paths()


def _remaining_sites(source: Rows, target: Rows, sites: np.ndarray, found: _Removals) -> np.ndarray:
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
    scales: np.ndarray,
    paths: np.ndarray | None,
) -> sparse.csr_array:
    """scale · translation · removal · word, one above the other, on some `paths` or on all."""
    word, place, move = kinds.T
    removals = [remove(words.orders[w], i) for w, i in zip(word, place.tolist(), strict=True)]
    stack = _pairwise(sparse.vstack(removals, "csr"), _stack(words, word))
    stack = stack if paths is None else stack[:, paths]
    if left_words is not None:
        stack = _pairwise(_stack(left_words, move), stack)
    stack = sparse.diags(np.repeat(scales, removals[0].shape[0])) @ stack
    stack.data[np.abs(stack.data) < ZERO] = 0
    stack.eliminate_zeros()
    return sparse.csr_array(stack)


def _stack(words: Words, numbers: np.ndarray) -> sparse.csr_array:
    """`words.stack`, with each word multiplied out once."""
    used, which = np.unique(numbers, return_inverse=True)
    return Stack(words.stack(used), words.dim).stack(which)


def _pairwise(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The product of each matrix of one stack with the corresponding one of another."""
    entries, inner = first.tocoo(), first.shape[1]
    height = first.shape[0] * inner // second.shape[0]
    places = entries.row, entries.row.astype(np.int64) // height * inner + entries.col
    return sparse.csr_array((entries.data, places), (first.shape[0], second.shape[0])) @ second
