"""Reference trajectories, and the files that they come in."""

from sdr_jpve.model.trajectory.reading import read_trajectory
from sdr_jpve.model.trajectory.trajectory import Trajectory

__all__ = ["Trajectory", "read_trajectory"]
