"""From a stream of samples to pilot grids: acquisition, lock and demodulation."""

from sdr_jpve.sync.synchronizer import Synchronizer

__all__ = ["Synchronizer"]
