"""Step 1: a first guess at each line of sight, by matched search or the paper's tensor method."""
