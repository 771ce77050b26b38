"""A campaign applied to its system: what is computed, what that costs, and checking it."""
