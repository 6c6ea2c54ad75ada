"""Keeps the released import path of `initializers/tensor/start.py` working."""

from sdr_jpve.estimation.initializers.tensor.start import TensorStart, fit_direct_path

__all__ = ["TensorStart", "fit_direct_path"]
