"""From a campaign file to a plan of tiles, run on a cluster."""
