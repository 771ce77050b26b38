"""From a seed and an index to one realization."""
