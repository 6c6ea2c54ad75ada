"""What a method of one's own needs to know of a set-up, and what it is judged by."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.measurement_model import rereferenced
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.model.paths import make_measurement
from sdr_jpve.model.physics.observation import observe, stack_anchors
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import (
    BIAS,
    POSITION,
    WALK,
    Measurement,
    PilotGrid,
    Status,
    path_entries,
)
from sdr_jpve.simulation.analog_filter import filter_response
from sdr_jpve.simulation.link import PANEL, Link
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.tape import as_built
from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.feasibility import is_behind
from sdr_jpve.studies.fisher import Bound, ChannelModel, Snapshot
from sdr_jpve.studies.paper import drift_sign_named

_PHASE_DRAWS = 8


def panel_response(
    config: Config, directions: ArrayLike, distance_m: float = math.inf, panel: int = 0
) -> Complexes:
    """(..., G) the factor s_g of a `PilotGrid` by which a panel multiplies its path in each pilot.

    `directions` (..., 2) are the terminal's direction cosines along the panel's x and y axes. The
    response is the sum over the elements, and includes the base station's incident wave.
    """
    cosines = np.asarray(directions, float)
    if cosines.shape[-1:] != (2,) or not np.isfinite(cosines).all():
        raise InputError(f"directions are pairs of finite cosines (..., 2), not {cosines.shape}")
    if not distance_m > 0:
        raise InputError(f"distance_m must be above zero, not {distance_m}")
    if panel not in range(len(config.panels)):
        raise InputError(f"panel is a number from 0 to {len(config.panels) - 1}, not {panel!r}")
    model = Panel(config, index=panel)
    phasors = np.empty((cosines.size // 2, len(model.elements_rad)), complex)
    for row, (x, y) in zip(phasors, cosines.reshape(-1, 2), strict=True):
        row[:] = model.steering(x, y, 1 / distance_m)[0]
    response = phasors @ model.weights().T
    return np.asarray(response.reshape(*cosines.shape[:-1], config.num_patterns))


@one_blas_thread()
def true_channel(
    config: Config, scene: Scene, time_s: float = 0.0, *, drift_sign: str = "physical"
) -> Measurement:
    """The true channel parameters of the `GridSimulator`'s grid at that time, as a measurement.

    Its covariance is their Cramér-Rao bound without multipath, on average over the paths' phases.
    What the grid cannot show, such as a blocked path, is NaN.
    """
    if not math.isfinite(time_s):
        raise InputError(f"time_s must be a number of seconds, not {time_s}")
    truth = Truth(config, scene, drift_sign_named(drift_sign))
    frame = max(round(time_s / config.waveform.frame_period_s), 0)
    bounds = [Bound.from_root(snapshot.root) for (snapshot,) in truth.windows({frame: time_s})]
    covariance = np.mean([bound.covariance for bound in bounds], axis=0)
    covariance = np.insert(np.insert(covariance, WALK, np.nan, 0), WALK, np.nan, 1)
    entries = path_entries(len(covariance))
    shown = (entries >= 0) & np.isfinite(covariance.diagonal()[entries])
    return make_measurement(
        PilotGrid(np.empty((0, 0), complex), time_s, frame),
        np.where(shown, truth.values(time_s)[entries], np.nan),
        covariance=covariance[np.ix_(entries[shown], entries[shown])],
    )


@one_blas_thread()
def bounds(config: Config, scene: Scene, *, drift_sign: str = "physical") -> dict[str, Any]:
    """The root Cramér-Rao bounds that `sdr-jpve bounds --json` prints."""
    return SiteBounds(config, scene, drift_sign_named(drift_sign)).report()


class Truth:
    """The terminal's state and its paths' parameters, at the site as the scene builds it."""

    def __init__(self, config: Config, scene: Scene, drift_sign: float) -> None:
        self._config, self._drift_sign = config, drift_sign
        self._scene = built = as_built(config, scene)
        self._geometry = Assumptions.from_config(config, drift_sign).geometry
        self._filter_delay_m, layout = 0.0, config.layout
        if scene.filter_hz:
            response = filter_response(layout.pilot_frequencies_hz, scene.filter_hz)
            step_rad = np.angle(np.vdot(response[:-1], response[1:]))
            self._filter_delay_m = float(-step_rad / math.tau * layout.range_wrap_m)
        self._sites = []
        for index, ris in enumerate(config.panels):
            keys = built.keys_of_panel(ris.name, first=index == 0)
            errors = Calibration(
                rotation_deg=keys.ris_rotation_deg,
                shift_m=keys.ris_shift_m,
                extra_delay_m=keys.ris_extra_delay_m,
            )
            site = Site.from_config(config, errors, index)
            self._sites.append(replace(site, base_m=site.base_m + built.base_shift_m))

    def state(self, time_s: float) -> Reals:
        """(9,) the state vector. The bias includes the filters' delay; a sweep's does not drift."""
        state = self._scene.state(time_s, self._config.layout.wavelength_m)
        if self._config.stepped:
            state[BIAS] = self._scene.state(0.0)[BIAS]
        state[BIAS] += self._filter_delay_m
        return state

    def values(self, time_s: float) -> Reals:
        """(N,) the measurement vector, as an estimator that has the configured survey sees it."""
        values = observe(self.state(time_s), stack_anchors(self._sites), self._drift_sign)[0]
        feeds = np.array([site.feed for site in self._sites])
        exact = Measurement(Status.OK, 0, time_s, values, np.eye(len(values)), feeds=feeds)
        return rereferenced(exact, self._geometry).values

    def windows(self, times_s: dict[int, float]) -> list[list[Snapshot]]:
        """The information in some frames' grids, at phases for a bound to be averaged over."""
        config = self._config
        link = Link(config, self._scene, plane_waves=config.ris.wavefront == "plane")
        model, rng = ChannelModel(*Panel.every(config)), np.random.default_rng(0)
        windows: list[list[Snapshot]] = [[] for _ in range(_PHASE_DRAWS)]
        for frame, time_s in times_s.items():
            state, values = self.state(time_s), self.values(time_s)
            gains = (link.paths(time_s)[1] * link.clearances(frame, time_s))[: link.num_sights]
            gains[PANEL:] *= [
                panel.keys.ris_state == "running" and not is_behind(site, state[POSITION])
                for panel, site in zip(link.panels, self._sites, strict=True)
            ]
            # Each panel's path samples the circle evenly, in an order of its own.
            steps = np.array([rng.permutation(_PHASE_DRAWS) for _ in gains]).T
            steps[:, :PANEL] = 0
            turns = np.exp(2j * np.pi * steps / _PHASE_DRAWS)
            for window, turn in zip(windows, turns, strict=True):
                root = model.information_root(
                    values, gains * turn, link.grid_noise_variance(time_s)
                )
                window.append(Snapshot(time_s, state, root))
        return windows
