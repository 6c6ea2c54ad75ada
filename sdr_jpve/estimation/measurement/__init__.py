"""From a validated fit to a `Measurement`: SI units, the covariance and the signal's quality.

- `reporter.py` is the entry point, and assembles the measurement.
- `units.py` converts the values and their covariance.
- `multipath_error.py` adds the errors of multipath that the solver's covariance lacks.
- `readings.py` has the records that carry a fit's numbers to the reporter.
- `spectra.py` computes the delay profile and direction spectrum for display.
"""
