"""Bounds, feasibility, baselines and the paper's experiments."""
