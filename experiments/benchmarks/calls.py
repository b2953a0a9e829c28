"""Every public call and command: first and repeated, plain and under jit and vmap."""

import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from .call_list import CALLS, EVERY_SIZE, Call, System, commands
from .timing import figure, heading, row, seconds_of, side_by_side

BATCH = 4


@jax.jit
def _stacked(*results: object) -> object:
    """The results of a loop, as vmap gives them."""
    return jax.tree.map(lambda *own: jnp.stack(own), *results)


def _repeated(*functions: Callable[[], object]) -> list[float]:
    """A slow call is timed only once more."""
    once = [seconds_of(function) for function in functions]
    return once if max(once) > 0.1 else side_by_side(*functions, rounds=3, turn=0.03)


def measured(call: Call, system: System) -> list[float | None]:
    """Seconds for the first call and the next; the same under jit; and vmap over a loop."""
    function = functools.partial(call.function, system)
    argument = system.psi if call.traced == "psi" else 0.5
    jax.clear_caches()
    first = seconds_of(lambda: function(argument))
    if not call.traced:
        return [first, *_repeated(lambda: function(argument)), None, None, None]
    compiled, mapped = jax.jit(function), jax.jit(jax.vmap(function))
    members = [argument * (1 + i / 10) for i in range(BATCH)]
    first_compiled, batch = seconds_of(lambda: compiled(argument)), jnp.array(members)
    plain, jitted = _repeated(lambda: function(argument), lambda: compiled(argument))
    for together, alone in zip(
        *map(jax.tree.leaves, (mapped(batch), compiled(argument))), strict=True
    ):
        np.testing.assert_allclose(together[0], alone, atol=1e-7)
    at_once, in_turn = _repeated(lambda: mapped(batch), lambda: _stacked(*map(compiled, members)))
    return [first, plain, first_compiled, jitted, at_once / in_turn]


def _one_size(size: int, folder: Path) -> None:
    @functools.cache
    def system_of(kind: str) -> tuple[System, float]:
        system, apply = System(kind, size, folder), jax.jit(lambda H, psi: H @ psi)
        return system, side_by_side(lambda: apply(system.T, system.psi), rounds=3, turn=0.1)[0]

    columns = "first, s", "repeated, matvecs", "jit: first, s", "jit: repeated, matvecs"
    heading("call", "dim", "matvec, ms", *columns, "vmap / loop")
    for name, call in CALLS.items():
        if size < call.sizes:
            system, unit = system_of(call.kind)
            first, plain, first_compiled, jitted, batch = measured(call, system)
            numbers = (
                1e3 * unit,
                first,
                plain and plain / unit,
                first_compiled,
                jitted and jitted / unit,
            )
            row(name, f"{system.basis.dim:,}", *map(figure, (*numbers, batch)))
    for name, (kind, flags) in commands(size).items():
        (system, unit), start = system_of(kind), time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxanyons", name, *flags], check=True, capture_output=True
        )
        seconds = time.perf_counter() - start
        costs = 1e3 * unit, seconds, seconds / unit, None, None, None
        row(f"jaxanyons {name}", f"{system.basis.dim:,}", *map(figure, costs))


def run(output: Path) -> None:
    for size in range(EVERY_SIZE):
        with tempfile.TemporaryDirectory() as folder:
            _one_size(size, Path(folder))
        print()
