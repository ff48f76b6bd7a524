"""Finding periods: the paper's Algorithm 1, and a detector for real series."""
