"""A released name for `estimation.initializers.tensor.start`."""

from sdr_jpve.estimation.initializers.tensor.start import TensorStart, fit_direct_path

__all__ = ["TensorStart", "fit_direct_path"]
