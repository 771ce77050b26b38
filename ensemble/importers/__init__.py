"""Hamiltonians that other programs wrote: from their files to a wire and its defects."""
