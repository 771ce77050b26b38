"""The campaign file: its tables, what they build, and what makes two campaigns the same."""
