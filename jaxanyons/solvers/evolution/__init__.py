"""Evolution in real and imaginary time. `evolve` checks its `arguments`, and makes them a `job`.

`stepwise` drives a `propagator` from Python: `chebyshev_propagator`, `krylov` or
`magnus_propagator`. It visits the `output_times` and stacks the `observations`.
`resuming` and `recognition` serve checkpoints.

`compiled` is the route under jit, vmap and grad: one program, with gradients from `adjoint`.

Both take H(t) through `magnus` steps, under `step_control`. Each is made of `exponential`s, which
are the series of `chebyshev`. `drive` and `switches` find out from the `traced_function` of H(t)
where it jumps and where it is constant.
"""
