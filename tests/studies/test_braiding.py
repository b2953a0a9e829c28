import jax.numpy as jnp
import numpy as np
import pytest

from experiments import braiding


def test_the_target_is_a_fibonacci_braid():
    first = np.diag(np.exp(1j * np.pi * np.array([-4, 3]) / 5))
    second = braiding.exact_braid()
    np.testing.assert_allclose(first @ second @ first, second @ first @ second, atol=1e-14)
    assert braiding.infidelity(1j * second) == pytest.approx(0, abs=1e-14)


def test_any_shape_keeps_its_depth_and_returns_to_the_start():
    shape = jnp.asarray(np.random.default_rng(0).normal(size=braiding.plain_ramp().shape))
    np.testing.assert_array_equal(braiding.landscape(shape, 0.0), braiding.landscape(shape, 1.0))
    for progress in (0.1, 0.5, 0.93):
        assert -1 <= braiding.landscape(shape, progress).min() <= 0


def test_moving_traps_apply_the_braid_matrix():
    # With this overlap, each pair of traps is in resonance for about half a Rabi period.
    shape, column = braiding.plain_ramp().at[..., 0].set(3.0), braiding.exchange(depth=14)
    gate = np.transpose([column(tree, shape, 10, 1e-3) for tree in range(2)])
    arrived = abs(np.linalg.det(gate))
    assert arrived > 0.99
    assert abs(braiding.infidelity(gate / np.sqrt(arrived))) < 1e-5
    assert braiding.infidelity(gate.conj()) > 0.1  # a clockwise exchange would fail


@pytest.mark.slow
def test_shaped_traps_and_a_slow_ramp_both_reach_the_goal(tmp_path):
    results = braiding.main(["--ramps", "8", "250", "--output", str(tmp_path)])
    hasty, slow = results["plain"]
    assert max(results["shaped"], slow) < 1e-3 < hasty
    assert (tmp_path / "braiding.png").stat().st_size > 0
