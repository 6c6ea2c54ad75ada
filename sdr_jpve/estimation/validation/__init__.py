"""Step 4: the tests that give each line of sight its status.

`validator.py` tests detection and precision itself, and gathers the verdicts of the others:

- `ambiguity.py` tries a panel's other directions. It runs in step 2, since it may improve the fit.
- `gain_steps.py` finds steps of the receiver's gain. It runs before step 3, which would take them
  for echoes.
- `switching.py` finds a panel that is whole symbols out of step.
- `movement.py` finds a terminal that moved during a sweep.
"""
