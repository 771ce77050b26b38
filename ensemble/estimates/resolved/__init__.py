"""∫ T(E) dE of each wire, with every resonance in it."""
