"""Where the arithmetic runs: threads or a GPU, MPI ranks, and the memory budget."""
