"""One given structure, rather than an ensemble."""
