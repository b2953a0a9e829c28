"""Set-up uses all of the host's cores, and gives the same on any number of them."""

import gc
import threading

import jax
import numpy as np
import pytest

import jaxanyons as ja
from jaxanyons.arrays import threads
from jaxanyons.space.basis import sector_of
from jaxanyons.symmetry.native import twins
from jaxanyons.tables import export, hops, slot_filling


def test_every_core_has_a_thread(monkeypatch):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(24), raising=False)
    together = threading.Barrier(24, timeout=60)
    assert sorted(threads.threaded(lambda _: together.wait(), range(24))) == list(range(24))


@pytest.mark.parametrize("count", [0, 1, 2, 3, 50])
def test_results_come_in_order(count):
    assert list(threads.threaded(str, iter(range(count)))) == list(map(str, range(count)))


@pytest.mark.parametrize("count", [10, 11, 1000, 2559, 2560, 30_000])
@pytest.mark.parametrize("shape", ["random", "falling", "bunched"])
def test_sorting_in_ranges(count, shape, monkeypatch):
    monkeypatch.setattr(threads, "_KEYS", 10)
    order = np.random.default_rng(count).permutation(count)
    keys = {"random": order, "falling": -np.arange(count), "bunched": order**4}[shape]
    np.testing.assert_array_equal(threads.argsort(keys), np.argsort(keys))


@pytest.mark.parametrize("kernel", ["", "xla"])
@pytest.mark.long
def test_rows_tables_and_matrix_do_not_depend_on_the_cores(kernel, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    monkeypatch.setattr(hops, "_HOPS_PER_CHUNK", 100)

    def built(cores):
        gc.collect()
        monkeypatch.setattr(threads, "cores", lambda: cores)
        H = ja.hopping(
            ja.Basis(ja.models.fibonacci(), ja.lattices.square(6, 4), 4, momentum=(0, 2))
        )
        return sector_of(H.basis).rows.sites, jax.device_get(jax.tree.leaves(H)), H.to_scipy()

    sites, tables, matrix = built(1)
    for module, name in (threads, "_COLUMNS"), (threads, "_KEYS"), (export, "_BLOCK_ENTRIES"):
        monkeypatch.setattr(module, name, 100)
    monkeypatch.setattr(slot_filling, "_HOPS_PER_CHUNK", 100)
    other = built(16)
    np.testing.assert_equal(other[:2], (sites, tables))
    assert abs(other[2] - matrix).max() < 1e-14
