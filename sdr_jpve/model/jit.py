"""A released name for `model.numerics.jit`."""

from sdr_jpve.model.numerics.jit import brief_kernel, kernel

__all__ = ["brief_kernel", "kernel"]
