"""Wires and their defects, as atoms."""
