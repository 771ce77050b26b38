"""What is on disk, version by version. docs/dataset.md describes it for readers."""
