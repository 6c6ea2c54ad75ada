"""A codebook that is given as an array, in place of a schedule file's name."""

import hashlib
from collections.abc import Callable

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals

_OFF_UNIT_MAGNITUDE = 1e-3


class CodebookArray(str):
    """The name by which results and recordings know an array, as they know a file by its own.

    The name follows from the `phases` (G, M) or (G, Mx, My), so configurations compare by it.
    """

    phases: Reals


def name_or_array(value: object, as_name: Callable[[object], str | None]) -> str | None:
    """Validate `ris.codebook`. Complex weights become phases in degrees."""
    if isinstance(value, CodebookArray):
        return value
    if not isinstance(value, list | tuple | np.ndarray):
        return as_name(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("the rows of ris.codebook differ in length") from None
    if array.dtype.kind not in "biufc" or array.ndim not in (2, 3) or not np.isfinite(array).all():
        raise ValueError(
            "ris.codebook must be a name, or finite numbers with a row for each pattern"
        )
    if array.dtype.kind == "c":
        if (abs(abs(array) - 1) > _OFF_UNIT_MAGNITUDE).any():
            raise ValueError("a panel sets only phases, so the weights in ris.codebook need size 1")
        array = np.round(np.angle(array.astype(complex), deg=True), 6)
    phases = np.array(array, float, order="C")
    phases.flags.writeable = False
    named = CodebookArray(f"array {hashlib.sha256(phases.astype('<f8').data).hexdigest()[:12]}")
    named.phases = phases
    return named
