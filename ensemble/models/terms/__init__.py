"""Terms of the Hamiltonian that act on the finished blocks, such as those of a magnetic field."""
