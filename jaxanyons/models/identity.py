"""A short description of a model's data that stored files carry.

Stored files depend on every detail here, so none may change. Floats differ in their last digits
between platforms; they are therefore summed with fixed weights, not hashed.
"""

import hashlib
import struct
from collections.abc import Callable, Sequence

import numpy as np

from ..common.types import Json
from .rules import f_blocks

# Up to this rank every F- and R-matrix counts; above it a fixed sample does.
_FULL_RANK = 8
_SAMPLES = 1024
_SUMS = 4


def _draws(labels: tuple[int, ...], count: int) -> np.ndarray:
    """`count` integers below 2^16 that depend only on `labels`."""
    stream = hashlib.shake_128(struct.pack(f"<{len(labels)}q", *labels))
    return np.frombuffer(stream.digest(2 * count), dtype="<u2").astype(np.int64)


def _weighted(labels: tuple[int, ...], matrix: np.ndarray) -> np.ndarray:
    parts = np.concatenate([matrix.real.ravel(), matrix.imag.ravel()])
    weights = _draws(labels, _SUMS * parts.size).reshape(_SUMS, -1) / 2**15 - 1
    return weights @ parts


def _sample(rules: np.ndarray) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    f_labels: list[tuple[int, ...]] = []
    r_labels: list[tuple[int, ...]] = []
    # The cost of a matrix grows as the cube of its size, so the sample holds few large ones.
    budget = 2**18
    for draws in _draws((len(rules),), 5 * _SAMPLES).reshape(-1, 5):
        a, b, c = (1 + draws[:3] % (len(rules) - 1)).tolist()
        inner = np.flatnonzero(rules[a, b])
        e = int(inner[draws[3] % len(inner)])
        outer = np.flatnonzero(rules[e, c])
        d = int(outer[draws[4] % len(outer)])
        r_labels.append((a, b, e))
        cost = int(rules[a, b] @ rules[:, c, d]) ** 3
        if cost <= budget:
            budget -= cost
            f_labels.append((a, b, c, d))
    return f_labels, r_labels


def _digest(integers: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(integers, dtype="<i8").data).hexdigest()


def identity(
    charges: Sequence[str],
    rules: np.ndarray,
    ordinary: np.ndarray,
    f: Callable[..., np.ndarray],
    r: Callable[..., np.ndarray] | None,
) -> dict[str, Json]:
    """The charges, hashes of the integer data, and weighted sums of the entries of F and R.

    `ordinary` has each charge's label on fusion paths, above the rows of exchange signs. An
    unbraided model has no `r`.
    """
    if len(rules) <= _FULL_RANK:
        f_labels: list[tuple[int, ...]] = list(f_blocks(rules))
        r_labels = [tuple(labels) for labels in np.argwhere(rules).tolist()]
    else:
        f_labels, r_labels = _sample(rules)
    return {
        "charges": list(charges),
        "fusion_rules": _digest(rules),
        "ordinary": _digest(ordinary),
        "F": np.sum([_weighted(key, f(*key)) for key in f_labels], axis=0).tolist(),
        "R": r and np.sum([_weighted(key, r(*key)) for key in r_labels], axis=0).tolist(),
    }
