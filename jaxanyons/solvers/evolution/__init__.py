"""Evolution in real and imaginary time. `evolve` checks its `arguments`, and makes them a `job`.

`stepwise` drives a `propagator` from Python: `chebyshev`, `krylov` or `magnus_propagator`. It walks
the `output_times` and stacks the `observations`. `resuming` and `recognition` serve checkpoints.

`compiled` is the route under jit, vmap and grad: one program, with gradients from `adjoint`.

Both take H(t) through `magnus` steps, each made of `exponential`s. `drive` and `switches` find out
from its `traced_function` where it jumps and where it is constant.
"""
