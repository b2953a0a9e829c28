"""The images of rows that a term's hops read, and the one hop that makes each of them."""

from collections.abc import Callable

import numpy as np

from ..arrays.gathers import padded
from ..arrays.threads import spans
from ..fusion.words import Words
from ..kernels.layout import Layout
from ..kernels.table import OWN_SHORT_ORBITS
from ..runtime.x64 import require_precision
from ..space.rows import Rows
from .hops import HopLister
from .motion_hops import image_lister
from .passes import ListedHops, renumber_sources

# By the origin of a pass: the images that each device of this process needs, ascending.
Wanted = dict[int, list[np.ndarray]]


def wanted_images(parts: list[dict[int, ListedHops]], source: Layout) -> Wanted:
    """The hops then count only these, after all the rows. A pass that has none is left out."""
    wanted = {
        origin: [renumber_sources([part[origin]], source.all_rows) for part in parts]
        for origin in parts[0]
    }
    counts = source.devices.largest(
        [list(map(len, own)) for own in zip(*wanted.values(), strict=True)]
    )
    return {origin: wanted[origin] for origin, count in zip(wanted, counts, strict=True) if count}


def lister_of_images(rows: Rows, wanted: Wanted, new_words: Callable[[], Words]) -> HopLister:
    """Its targets count through all that are wanted."""
    numbers = np.concatenate([own for lists in wanted.values() for own in lists])
    return image_lister(rows, new_words(), numbers)


def listed_images(wanted: Wanted, lister: HopLister) -> dict[int, list[ListedHops]]:
    """For each pass and device, a row for each image, with the hop from that pass's array."""
    layout, done = lister.source_layout, 0
    found: dict[int, list[ListedHops]] = {origin: [] for origin in wanted}
    for origin, lists in wanted.items():
        for images in lists:
            listed = ListedHops(len(images))
            chunks = spans(done, done := done + len(images), lister.rows_per_chunk)
            for i, hops in enumerate(lister.chunks(np.arange(*span) for span in chunks), 1):
                places = layout.homes(hops.sources)[1]
                places -= layout.full_orbits * (origin == OWN_SHORT_ORBITS)
                listed.add([hops._replace(sources=places)], i / len(chunks))
            listed.counts[:] = 1
            found[origin].append(listed)
    return found


def image_layout(layout: Layout, making: list[ListedHops]) -> Layout:
    """That of one pass's images, to which it pads each device's list."""
    devices = layout.devices
    (count,) = devices.largest([[len(own.counts)] for own in making])
    for own in making:
        own.counts = padded(own.counts, count)
    images = Layout(devices, layout.dtype, layout.fusion_dim, count * devices.parts, 0)
    require_precision(images.index_dtype)
    return images
