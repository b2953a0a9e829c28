"""Scripts that reproduce the paper, further studies, and benchmarks. Run with `python -m`."""
