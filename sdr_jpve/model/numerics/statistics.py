"""The threshold that every residual test uses."""

from functools import lru_cache


@lru_cache(256)
def chi_square_limit(degrees_of_freedom: int, false_alarm: float) -> float:
    """The value that a chi-square variable exceeds with probability `false_alarm`."""
    from scipy.special import chdtri  # slow to import, and `transmit` has no use for it

    return (
        float(chdtri(degrees_of_freedom, false_alarm)) if degrees_of_freedom > 0 else float("inf")
    )
