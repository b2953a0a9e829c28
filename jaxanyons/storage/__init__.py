"""The file format (`archive`), `saving` and loading, and the `checkpoint` of a solver."""
