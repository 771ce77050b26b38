"""Computed once, before any transport: relaxed geometries, and the potentials of charges."""
