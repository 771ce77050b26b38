"""What every package shares: blocks, symmetry sectors, units, and checked settings."""
