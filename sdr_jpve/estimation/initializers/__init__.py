"""Step 1: a first guess at each line of sight, by matched search or the paper's tensor method.

- `initializer.py` chooses the method, and returns a rough fit.
- `search.py` is the matched search, and `tensor/` is the tensor method.
- `matched_filter.py` proposes the next ray and sets the detection thresholds. Later steps use it
  too.
- `direction_table.py` tabulates a panel's response for that filter, with the steering vectors of
  `steering.py`.
"""
