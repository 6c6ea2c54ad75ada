"""A case's measurements as the localizer takes them in, and their errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_jpve import Measurement
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.error_model import MultipathLevel
from sdr_jpve.localization.fading import Fading
from sdr_jpve.localization.observations import Observations
from sdr_jpve.model.fitted_errors import TrackErrors
from sdr_jpve.simulation.tape import as_built
from tools.case import Case

FAULT_STDS = 6.0  # an error beyond this is for the tests to find, and counts as only this much
DEGREES = 5.0  # of the Student's t that weighs an error's terms, so that few faults do not set them

Site = tuple[Case, list[Measurement]]


class TakenIn(NamedTuple):
    """F good frames among echoes. An echo that passes for a blocked path stays among them."""

    reported: list[Measurement]
    levelled: list[Measurement]
    scintillation: np.ndarray  # (F, 1 + P)


def taken_in(case: Case, measurements: list[Measurement], fitted: TrackErrors) -> TakenIn:
    """As a localizer with these numbers takes them."""
    assumed = replace(Assumptions.from_config(case.config), fitted=fitted)
    fading, level, frames = Fading(assumed, needs_direct=False), MultipathLevel(), []
    for reported in measurements:
        faded = fading.applied(reported)
        if faded.status == "ok" and faded.lasting is not None:
            level.follow(faded)
            frames.append((reported, level.applied(faded), fading.scintillation))
    reported, levelled, scintillation = ([frame[n] for frame in frames] for n in range(3))
    return TakenIn(reported, levelled, np.array(scintillation))


def against_the_truth(case: Case, measurements: list[Measurement]) -> np.ndarray:
    """(F, E) the observables' errors. Pseudoranges and excess paths are off by a constant too."""
    assumed, errors = Assumptions.from_config(case.config), site_errors(case)
    states = (case.scene.state(m.time_s) for m in measurements)
    truth = [model.observables(state, errors, assumed.geometry).values for state in states]
    return Observations.of(measurements, assumed).values - truth


def site_errors(case: Case) -> np.ndarray:
    """(T,) what the simulated site has more than the configured one."""
    built = as_built(case.config, case.scene)
    errors = np.zeros(model.site_error_count(len(case.config.panels)))
    errors[:3] = built.base_shift_m
    for panel, ris in enumerate(case.config.panels):
        keys, own = built.keys_of_panel(ris.name, panel == 0), errors[model.panel_errors(panel) :]
        own[:7] = *keys.ris_shift_m, *np.radians(keys.ris_rotation_deg), keys.ris_extra_delay_m
    return errors
