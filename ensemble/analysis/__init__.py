"""From a dataset to statistics and plots."""
