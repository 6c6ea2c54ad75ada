"""From a validated fit to a `Measurement`: SI units, the covariance and the signal's quality."""
