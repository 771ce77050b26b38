"""From a campaign to its blocks: building, relaxing, and self-consistent charges."""
