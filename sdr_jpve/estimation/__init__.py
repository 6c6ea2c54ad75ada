"""From a pilot grid to channel parameters and their covariance."""

from sdr_jpve.estimation.estimator import ChannelEstimator

__all__ = ["ChannelEstimator"]
