"""Hops that read a row in place of its image, with the word that would make the image as well.

That saves the images' memory and two passes. It pays where the products of the words stay sparse.
"""

import numpy as np

from ..arrays.host import distinct
from ..arrays.threads import for_each, threaded
from ..fusion.multiplied import MultipliedWords
from .hops import HopLister
from .passes import ListedHops

# Measured: the largest d at which that is faster, for words with the S matrix and for others.
_LARGEST_WITH_S, _LARGEST = 2, 12


def pays_to_bypass(lister: HopLister, turns: HopLister) -> bool:
    """`turns` has listed the hops that make the images."""
    largest = _LARGEST_WITH_S if lister.rows.symmetry.exchanges_loops else _LARGEST
    are_matrices = all(isinstance(own.words, MultipliedWords) for own in (lister, turns))
    return are_matrices and lister.layout.fusion_dim <= largest


def bypass_images(
    lister: HopLister, hops: ListedHops, turns: HopLister, making: ListedHops
) -> None:
    """Change the `hops` that read images, for which `lister` gets further entries."""
    first, sources, count = lister.source_layout.all_rows, hops.sources.values, len(turns.entries)

    def to_rows(span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places of those hops, their distinct pairs of entries, and the pair of each."""
        places = np.flatnonzero(sources[span] >= first).astype(np.int32)
        images = sources[span].take(places) - np.uint32(first)
        sources[span][places] = making.sources.values.take(images)
        outer, inner = hops.entries.values[span].take(places), making.entries.values.take(images)
        examples, groups = distinct([outer, inner])
        pairs = outer[examples].astype(np.int64) * count + inner[examples]
        return places, pairs, groups.astype(np.min_scalar_type(len(pairs)))

    found = list(threaded(to_rows, spans := hops.spans()))
    pairs = np.unique(np.concatenate([np.zeros(0, np.int64), *(own[1] for own in found)]))
    if not len(pairs):
        return
    numbers = _products(lister, turns, *np.divmod(pairs, count))
    hops.entries.widen(np.min_scalar_type(len(lister.entries)))

    def renumber(i: int) -> None:
        places, own, groups = found[i]
        hops.entries.values[spans[i]][places] = numbers.take(pairs.searchsorted(own)).take(groups)

    for_each(renumber, range(len(spans)))


def _products(
    lister: HopLister, turns: HopLister, outer: np.ndarray, inner: np.ndarray
) -> np.ndarray:
    """The entry of each of some entries of `lister` after one of `turns`.

    With a conjugation, χ(t) W† χ(g) conj(U† ψ) = χ(t⁻¹ g) conj((U conj W)† ψ).
    """
    symmetry, words, others = lister.rows.symmetry, lister.words, turns.words
    assert isinstance(words, MultipliedWords) and isinstance(others, MultipliedWords)
    word, coupling, shift, crowding, _ = np.array(list(lister.entries)).T[:, outer]
    turn, _, element, *_ = np.array(list(turns.entries)).T[:, inner]
    conjugates, difference = symmetry.are_antiunitary(element), symmetry.shifts.difference
    examples, groups = distinct([word, conjugates, turn])
    products = words.followed_by(word[examples], conjugates[examples], others, turn[examples])
    own = element % symmetry.n_translations
    element += difference(own, np.where(conjugates, shift, difference(0 * shift, shift))) - own
    return lister.number([products[groups], coupling, element, crowding])
