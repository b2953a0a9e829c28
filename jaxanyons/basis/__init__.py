"""Configurations of anyons, their translation orbits, and the bases of states."""
