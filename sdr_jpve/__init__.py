"""Position and velocity from one antenna, one base station and one reconfigurable surface."""
