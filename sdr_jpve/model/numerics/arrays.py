"""Array types and the one physical constant."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SPEED_OF_LIGHT_MPS = 299_792_458.0

# Precision is stated in docstrings where it matters; numpy 1 and 2 disagree on how to type it.
Reals = NDArray[Any]
Complexes = NDArray[Any]
Integers = NDArray[Any]
Mask = NDArray[np.bool_]
