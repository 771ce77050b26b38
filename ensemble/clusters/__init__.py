"""Where the work runs: on this machine, through a batch queue, or under MPI."""
