"""Channel estimation: from a pilot grid to channel parameters and their covariance.

Start at `estimator.py`, which lists the steps, and `solver/state.py`, which states the model.
`sweep.py` comes before the estimator, for panels that hold one pattern for a whole frame.
`paths.py` and `tensor.py` only keep released names importable.

These words are used throughout:

- A grid has K subcarriers and G pilot symbols. A site has P panels, and a fit has R rays.
- A ray's *shape* is its delay, Doppler, two direction cosines and wavefront curvature.
- A ray is *coded* if a panel has reflected it, and so carries that panel's patterns. Its *kind* is
  that panel's number, or `UNCODED`.
- A *sight* is the line of sight of one kind. Every other ray is an *echo*.
- A *DMC* is a dense multipath component: many weak echoes, modelled as a Gaussian process.
- A ray's *evidence* is its energy over the noise and the coded DMC together.
- A *reach* is the solver's longest step, which is about 0.4 resolution cells.
"""

from sdr_jpve.estimation.estimator import ChannelEstimator

__all__ = ["ChannelEstimator"]
