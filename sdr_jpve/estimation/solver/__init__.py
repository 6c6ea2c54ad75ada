"""The maximum-likelihood fit of rays, DMCs and the radios' errors to one grid.

The solver moves the rays that it is given. Its callers choose those rays, and the covariances of
the noise and the DMCs. Read `state.py` for the model and its records, and then `solver.py`.

- `gauss_newton.py` is the iteration. `columns.py` builds its Jacobian, `subspace.py` keeps the
  products small, and `priors.py` adds the priors.
- `response.py` and `symbol_errors.py` model the radios.
- `noise.py` estimates the noise, and `quality.py` a fit's SNRs and misfit.
- `leakage.py` removes the leakage between subcarriers, with the help of `switched_ray.py`.
- `whitening.py` tests further columns against a finished fit.
- `resolution.py` measures the distance between rays.
"""
