"""Anyons on a lattice: where they can be, and the braid words of their motions."""
