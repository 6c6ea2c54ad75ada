"""A released name for `estimation.starts.tensor.start`."""

from sdr_jpve.estimation.starts.tensor.start import TensorStart, fit_direct_path

__all__ = ["TensorStart", "fit_direct_path"]
