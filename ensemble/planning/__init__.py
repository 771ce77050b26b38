"""What a run will do: its lengths and energies in a given store, its costs, and its tiles."""
