"""Evolution in real and imaginary time.

A plain call runs `propagators` from Python, in `stepwise`. Under jit, vmap and grad it is one
`compiled` program.
"""
