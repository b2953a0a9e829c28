"""The CPU version of the JAX kernel: C++ with vector instructions, built on first use."""
