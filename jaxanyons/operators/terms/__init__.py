"""The terms of a Hamiltonian, one to a file. Changing a coupling rebuilds nothing."""
