"""What each device sends in one matvec, and what it holds, from real tables on CPU devices."""

import os
from pathlib import Path

import numpy as np

from jaxanyons.interface.protocols import linear_map
from jaxanyons.operators.operator import terms_of

from .timing import Figures, compiled_memory, heading, in_fresh_process, row


def split(count: int, length: int, devices: int) -> Figures:
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={devices}"
    import jaxanyons as ja
    from jaxanyons.kernels.table import tables_in
    from jaxanyons.solvers import lanczos

    lattice = ja.lattices.square(length, length)
    H = ja.hopping(
        ja.Basis(ja.models.fibonacci(), lattice, count, momentum=(1, 2), devices=devices)
    )
    terms = linear_map(H)
    kernel, vector = terms.kernel(), terms.space.embed(np.zeros(H.shape[0], dtype=complex))
    memory = compiled_memory(
        lanczos._step.lower(kernel, vector, vector, lanczos.Scalars.initial(terms))
    )
    passes = [own for table in tables_in(kernel) for own in table.passes]
    rows = sum(len(own.sent) for own in passes if own.sent is not None) // devices
    return {
        "vector": 16 * H.shape[0],
        "sent": 16 * rows * terms_of(H).target.layout.fusion_dim,
        "held": memory.argument_size_in_bytes + memory.temp_size_in_bytes,
    }


def run(output: Path) -> None:
    heading("Fibonacci", "devices", "MB sent per device", "in own shares", "MB held per device")
    for count, length in ((6, 7), (4, 16)):
        for devices in (1, 2, 4, 8, 16):
            result = in_fresh_process(split, count, length, devices)
            name = f"N={count}, {length}×{length}: {result['vector'] / 1e6:.0f} MB a vector"
            shares = f"{result['sent'] * devices / result['vector']:.2f}"
            row(name, devices, f"{result['sent'] / 1e6:.0f}", shares, f"{result['held'] / 1e6:.0f}")
