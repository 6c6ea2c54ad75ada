"""Step 3: a model of the multipath, which is what remains once the lines of sight are fitted.

- `selection.py` is the entry point, and chooses among the following.
- `specular.py` fits strong echoes as rays, where `specular_search.py` proposes them.
  `first_arrival.py` decides which ray is then the line of sight.
- `dense.py` fits the many weak echoes together as a Gaussian process, the dense multipath component
  or DMC. `dense_modes.py` has its possible covariances, and `dense_levels.py` finds the power of
  each.
- `unresolved.py` weighs the hypotheses of `unresolved_table.py` about an echo very near a line of
  sight. That echo is fitted if the grid shows it clearly, and otherwise widens the covariance.
"""
