"""The lowest levels, and whole spectra."""
