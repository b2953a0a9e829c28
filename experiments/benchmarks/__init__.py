"""Side-by-side measurements. `python -m experiments.benchmarks --help` lists them."""
