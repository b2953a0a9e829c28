"""The states of a system: its rows, their sectors, and `Basis`."""
