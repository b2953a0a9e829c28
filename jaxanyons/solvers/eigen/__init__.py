"""Eigensolvers: Lanczos for the lowest levels, and LAPACK for whole spectra."""
