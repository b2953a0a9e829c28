"""C++ twins of the loops over all configurations and all hops."""
