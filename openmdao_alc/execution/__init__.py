"""Where a round runs: in worker processes, or on MPI ranks."""
