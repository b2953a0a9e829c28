"""`jaxanyons info`: the dimension and the memory of a system, without building it."""

import argparse
import math

from ...runtime import memory
from ...space import sizes
from ...symmetry.dimensions import exact_dimensions
from .. import building, output


def run(arguments: argparse.Namespace) -> None:
    setup, keys = building.setup(arguments)
    system, symmetry, sectors = setup.system, setup.symmetry, list(map(setup.with_key, keys))
    estimates = {own: sizes.estimate(own) for own in {own for own, _ in sectors}}
    size = max(estimates.values())
    if size.vector > 10**300:
        raise ValueError(f"the dimension, {memory.count_text(size.states)}, is beyond any machine")
    known, exact = {}, True
    for group, estimate in estimates.items():
        numbers = [number for own, number in sectors if own == group]
        found = exact_dimensions(group.symmetry, numbers)
        known[group], exact = iter(found or [estimate.states] * len(numbers)), exact and bool(found)
    dims, parts = [next(known[own]) for own, _ in sectors], arguments.devices
    if parts is not None and parts < 1:
        raise ValueError(f"--devices must be at least 1, got {parts}")
    share = size.share(1, parts or 1)
    free = memory.available(setup.devices.local)
    amounts = {
        "vector": share.vector,
        "tables": share.tables,
        "ground_state": share.peak(3),
        "free": None if free == math.inf else free,
    }
    labels = ("one vector", "hop tables", "a ground state, at least", "free on this device")
    about = "" if exact else "about "
    rows = [["fusion states", memory.count_text(system.fusion_dim)]]
    rows += [
        [f"dimension, {output.sector_name(k)}", about + memory.count_text(dim)]
        for k, dim in zip(keys, dims, strict=True)
    ]
    each = " per device" * bool(parts)
    texts = ("not reported" if n is None else memory.size_text(n) + each for n in amounts.values())
    rows += [list(row) for row in zip(labels, texts, strict=True)]
    data = {
        "sectors": [
            own | {"dim": n} for own, n in zip(output.sector_labels(keys), dims, strict=True)
        ],
        "exact": exact,
        "fusion_states": system.fusion_dim,
        "bytes": amounts,
    }
    output.report(arguments, symmetry, data, output.table(rows[0], rows[1:], "<"))
