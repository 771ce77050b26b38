"""From atoms, or from a user's matrices, to blocks of H and S."""
