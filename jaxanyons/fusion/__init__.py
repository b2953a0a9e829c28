"""Fusion spaces as label paths, and the operators that braiding induces on them."""
