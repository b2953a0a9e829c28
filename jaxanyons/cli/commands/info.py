"""`jaxanyons info`: the dimension and the memory of a system, without building it."""

import argparse
import math

from ...runtime import memory
from ...space import sizes
from ...symmetry.dimensions import exact_dimensions
from .. import building, output


def run(arguments: argparse.Namespace) -> None:
    setup, momenta = building.setup(arguments)
    system, symmetry = setup.system, setup.symmetry
    size = sizes.estimate(setup)
    if size.vector > 10**300:
        raise ValueError(f"the dimension, {memory.count_text(size.states)}, is beyond any machine")
    exact = exact_dimensions(symmetry, list(map(symmetry.sector, momenta)))
    dims, parts = exact or [size.states] * len(momenta), arguments.devices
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
        for k, dim in zip(momenta, dims, strict=True)
    ]
    each = " per device" * bool(parts)
    texts = ("not reported" if n is None else memory.size_text(n) + each for n in amounts.values())
    rows += [list(row) for row in zip(labels, texts, strict=True)]
    data = {
        "sectors": [{"momentum": k, "dim": dim} for k, dim in zip(momenta, dims, strict=True)],
        "exact": exact is not None,
        "fusion_states": system.fusion_dim,
        "bytes": amounts,
    }
    output.report(arguments, symmetry, data, output.table(rows[0], rows[1:], "<"))
