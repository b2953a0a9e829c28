"""The `dtype` of a basis, and what the device and JAX's settings allow."""

import warnings

import numpy as np

from ..runtime.x64 import has_64_bits, require_precision


def checked_dtype(dtype: object, platform: str) -> np.dtype:
    """A user's `dtype`, or for None the most precise one that can be had on the platform."""
    if dtype is None:
        if platform == "tpu":
            warnings.warn(
                "a TPU has no complex128, so this basis is complex64, good for about six digits. "
                "Pass dtype=complex64 to say that you know.",
                stacklevel=4,
            )
        return np.dtype(np.complex128 if has_64_bits() and platform != "tpu" else np.complex64)
    try:
        chosen = np.dtype(dtype)  # type: ignore[call-overload]
    except TypeError:
        raise TypeError(f"dtype must be complex128 or complex64, got {dtype!r}") from None
    if chosen not in (np.complex64, np.complex128):
        raise ValueError(f"dtype must be complex128 or complex64, got {chosen}")
    if chosen == np.complex128 and platform == "tpu":
        raise ValueError(
            "a TPU has no complex128: use dtype=complex64, or a GPU, "
            "or the host with devices=jax.devices('cpu')"
        )
    require_precision(chosen)
    return chosen
