"""Whether the terminal stood still for a sweep."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Fit, Pilots
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import Status

_LEAST_PATTERNS = 32  # in fewer, a real panel's errors look like movement
_SLOW_TERMS = 4  # cosines over the sweep, of which the slowest has half a turn
# A slow change must hold this many times the energy that chance gives it, and this share of a
# panel's ray: 0.17 rad RMS of its phase, or 1.5 mm of path at 5.5 GHz.
_OVER_CHANCE, _NOTICEABLE_SHARE = 3.0, 0.03
_LIKENESS_EVIDENCE = 16.0


def moved_during_sweep(
    pilots: Pilots, fit: Fit, statuses: Sequence[Status], panels: Sequence[Panel]
) -> bool:
    """Whether the terminal moved, which turns a panel's ray slowly or smears it out altogether.

    The turn is against the direct path. Where no panel is left to show it, the direct path and its
    echoes change instead. That alone proves nothing, as a radio's gain drifts and people walk
    about.
    """
    usable = pilots.usable
    if usable.sum() < _LEAST_PATTERNS:
        return False
    places = np.pi * (np.flatnonzero(usable) + 0.5) / len(usable)
    slow = np.cos(np.outer(np.arange(1, _SLOW_TERMS + 1), places))
    for panel in range(len(panels)):
        if (row := fit.rays.sight(panel)) == ABSENT:
            continue
        # The ray itself, and its derivatives by the two cosines.
        vectors = panels[panel].across_symbols(fit.rays.shapes[[row]])[0, :3, usable].T
        changes = (slow[:, None] * vectors[[True, *panels[panel].steers]]).reshape(-1, len(places))
        energy, over_chance = _explained(fit.left_at(row)[usable], changes)
        own = np.sum(abs(fit.signatures[row, usable]) ** 2)
        if over_chance > _OVER_CHANCE and energy > _NOTICEABLE_SHARE * own:
            return True
    if Status.OK in statuses[DIRECT + 1 :] or fit.rays.sights[DIRECT] == ABSENT:
        return False
    # A code is new in every pattern, whereas what moves is much as it was a pattern ago.
    changes = fit.left_at(fit.rays.sights[DIRECT])
    likeness, total = abs(np.vdot(changes[:-1], changes[1:])), abs(np.vdot(changes, changes))
    return bool(math.sqrt(len(places) / _LIKENESS_EVIDENCE) * likeness > total)


def _explained(series: Complexes, vectors: Complexes) -> tuple[float, float]:
    """The energy of `series` (G,) along some vectors (N, G), and that over what is elsewhere."""
    energy = float(np.sum(abs(series @ np.linalg.qr(vectors.T)[0].conj()) ** 2))
    rest = float(np.sum(abs(series) ** 2)) - energy
    return energy, energy / len(vectors) / (rest / (len(series) - len(vectors)) + 1e-30)
