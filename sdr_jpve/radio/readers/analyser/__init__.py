"""A network analyser's sweeps: one file for each pattern of the panels."""
