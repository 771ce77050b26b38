"""The real-space recursions, one in each file."""
