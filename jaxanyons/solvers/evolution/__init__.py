"""Evolution in real and imaginary time. Start at `evolve`, which takes one of two routes.

`stepwise` drives a `propagator` from Python: `chebyshev`, `krylov`, or `magnus` for a `drive`. It
walks the `output_times`, stacks the `observations`, and leaves checkpoints to `resuming`.

`compiled` is the route under jit, vmap and grad: one program, with gradients from `adjoint`.
"""
