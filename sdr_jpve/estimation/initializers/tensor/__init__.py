"""The tensor method: Stage I of the paper's Algorithm 1.

`start.py` runs it. `cpd.py` splits the grid into two paths, starting from the subspace that
`smoothing.py` finds. `tones.py` then estimates frequencies from their factors, and `beams.py` the
direction and Doppler of the panel's path.
"""
