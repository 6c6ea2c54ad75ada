"""A shortcut for frames that come close together: each starts from the fit of the one before.

To *follow* a frame is to measure it in that way, without a search.

- `follower.py` is the entry point, and decides how much work each frame needs.
- `prediction.py` moves the last fit on to the new frame, and tests whether that start served.
- `reuse.py` tests whether the echoes' shapes and the covariance can be kept.
- `runs.py` follows many uneventful frames in one compiled call.
- `fresh_start.py` repeats the full search in the background now and then.
"""
