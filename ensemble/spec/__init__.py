"""The campaign file: its tables, and their checks."""
