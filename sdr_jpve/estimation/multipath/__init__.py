"""Step 3: a model of what the lines of sight leave.

Strong echoes are fitted as rays (`specular.py`), and the many weak ones together as a Gaussian
process, the dense multipath component or DMC (`dense.py`). An echo too near a line of sight to be
told from it can only be allowed for (`unresolved.py`). `selection.py` chooses among these.
"""
