"""⟨T⟩ of long wires, from populations that are resampled as they grow."""
