"""The tables of a map between two systems, which `transfer.py` applies."""

import dataclasses
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from scipy import sparse

from ..arrays.gathers import SHORTEST_TABLE
from ..arrays.host import places_in_runs
from ..basis.layout import Layout
from ..runtime import memory

# A row, a coupling, a shift and a matrix.
_SLOT_BYTES = 12


class Transfers(NamedTuple):
    """out[target] += couplings[coupling] · character(shift) · matrix† · in[source], on the host."""

    targets: np.ndarray
    sources: np.ndarray
    couplings: np.ndarray
    shifts: np.ndarray
    matrices: np.ndarray
    stack: sparse.csr_array  # the matrices, one above the other: (n · source's d, target's d)

    def adjoint_stack(self, source_dim: int) -> sparse.csr_array:
        """The same of their adjoints."""
        entries, d = self.stack.tocoo(), self.stack.shape[1]
        matrix, column = np.divmod(entries.row.astype(np.int64), source_dim)
        shape = self.stack.shape[0] // source_dim * d, source_dim
        return sparse.csr_array((entries.data.conj(), (matrix * d + entries.col, column)), shape)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "couplings", "shifts", "matrices", "columns", "values"],
    meta_fields=["slots", "depth"],
)
@dataclasses.dataclass(frozen=True)
class Gathers:
    """What each row reads, in one direction. The arrays are flat, and matrix 0 pads them."""

    slots: int
    depth: int  # the most numbers in a row of a matrix
    rows: jax.Array  # (slots · rows,), counting through one device after another
    couplings: jax.Array
    shifts: jax.Array
    matrices: jax.Array
    columns: jax.Array  # (matrices · depth · d,)
    values: jax.Array  # twice that: real and imaginary parts

    @classmethod
    def of(cls, into: Layout, out_of: Layout, listed: Transfers, dtype: np.dtype) -> Self:
        """Here `listed.stack` has the matrices as they are applied."""
        devices, d, stack = into.devices, into.fusion_dim, listed.stack
        order = np.argsort(listed.targets, kind="stable")
        counts, lengths = np.bincount(listed.targets, minlength=1), np.diff(stack.indptr)
        slots, depth = max(int(counts.max()), 1), int(lengths.max(initial=1))
        numbers = (stack.shape[0] + d) * depth
        memory.require(
            _SLOT_BYTES * slots * into.rows * len(devices.own_parts)
            + 2 * numbers * (4 + dtype.itemsize),
            f"The table of a map, with {len(order):,} entries,",
            "Use fewer anyons, or a momentum sector.",
        )
        if 2 * numbers >= 2**31 or max(slots * into.rows, out_of.rows * devices.parts) >= 2**31:
            raise MemoryError("the table of this map is too long: use more devices or fewer anyons")
        (here, row), (there, source) = into.homes(listed.targets), out_of.homes(listed.sources)
        place = np.empty(len(order), np.int64)
        place[order] = places_in_runs(counts) * into.rows + row[order]

        def in_slots(values: np.ndarray) -> jax.Array:
            kind = np.min_scalar_type(values.max(initial=0))
            parts = [np.zeros(slots * into.rows, kind) for _ in devices.own_parts]
            for part, table in zip(devices.own_parts, parts, strict=True):
                table[place[here == part]] = values[here == part]
            return devices.put(parts)

        matrix, line = np.divmod(np.repeat(np.arange(len(lengths)), lengths), d)
        entry = ((matrix + 1) * depth + places_in_runs(lengths)) * d + line
        columns, values = (np.zeros(max(numbers, SHORTEST_TABLE), k) for k in (np.int32, dtype))
        columns[entry], values[entry] = stack.indices, stack.data
        fields = there * out_of.rows + source, listed.couplings, listed.shifts, listed.matrices + 1
        rows, couplings, shifts, matrices = map(in_slots, fields)
        shared = map(devices.put_copies, (columns, values.view(np.finfo(dtype).dtype)))
        return cls(slots, depth, rows, couplings, shifts, matrices, *shared)
