"""Operators: their terms, the tables of their hops, and the compiled matvec."""
