"""Array types, and the small kernels that several stages share."""
