"""Small matrices take one thread of BLAS, and the user's setting comes back."""

import threadpoolctl

from jaxanyons.arrays.threads import blas_for, for_each


def counts():
    return {
        own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"
    }


def test_the_limit_holds_for_small_matrices_and_then_ends():
    def solve(size):
        with blas_for(size):
            return counts()

    solve(1)  # this loads SciPy's BLAS
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        assert solve(30) <= {1} and solve(3000) == before
        for_each(solve, [30] * 20)
        assert counts() == before
