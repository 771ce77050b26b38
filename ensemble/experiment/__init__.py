"""A campaign applied to its system: what is computed, how it is stored, and its audit."""
