"""Types, errors, checks of plain arguments, digits and safe files. Nothing here imports JAX."""
