"""Stage I of the paper's Algorithm 1."""
