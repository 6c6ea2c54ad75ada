"""The accuracy that a site and a scene allow."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import (
    BIAS,
    CURVATURE,
    DIRECTION_X,
    DIRECTION_Y,
    DRIFT,
    POSITION,
    VELOCITY,
)
from sdr_jpve.simulation.link import DIRECT, PANEL, Link
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.feasibility import Verdict, judge
from sdr_jpve.studies.fisher import (
    Bound,
    ChannelModel,
    Snapshot,
    differential_root,
    state_root,
)

FORMAT_VERSION = 1
CHANNEL_QUANTITIES = (
    "direct_range_m",
    "panel_range_m",
    "direct_rate_mps",
    "panel_rate_mps",
    "azimuth_rad",
    "elevation_rad",
)
# Each state quantity's entries, and its unit in those of a state vector.
STATE_QUANTITIES: dict[str, tuple[int | slice, float]] = {
    "position_m": (POSITION, 1.0),
    "velocity_mps": (VELOCITY, 1.0),
    "clock_bias_s": (BIAS, SPEED_OF_LIGHT_MPS),
    "clock_drift_ppm": (DRIFT, SPEED_OF_LIGHT_MPS * 1e-6),
}
SINGLE_QUANTITIES = ("position_m", "clock_bias_s")  # what one snapshot gives

Figures = dict[str, float | None]


def channel_parameters(values: Reals) -> Reals:
    """(6,) `CHANNEL_QUANTITIES` of a measurement vector. Elevation is from the panel's plane."""
    x, y = values[DIRECTION_X], values[DIRECTION_Y]
    angles_rad = np.arctan2(y, x), np.arccos(np.minimum(np.hypot(x, y), 1.0))
    return np.append(values[:DIRECTION_X], angles_rad)


def channel_figures(snapshots: Sequence[Snapshot], site: Site) -> Figures:
    """Root bounds on the six channel parameters, as an RMS over the snapshots."""
    bounds = []
    for snapshot in snapshots:
        x, y, height = site.direction(snapshot.state[POSITION])
        azimuth_rad = math.atan2(y, x)
        by_angles = np.eye(CURVATURE + 1)
        by_angles[DIRECTION_X:CURVATURE, DIRECTION_X:CURVATURE] = [
            [-y, -height * math.cos(azimuth_rad)],
            [x, -height * math.sin(azimuth_rad)],
        ]
        bounds.append(Bound.from_root(snapshot.root @ by_angles))
    mean = Bound(np.mean([bound.covariance for bound in bounds], axis=0), bounds[0].rank)
    return {name: mean.rms(entry) for entry, name in enumerate(CHANNEL_QUANTITIES)}


def state_figures(bound: Bound) -> Figures:
    """The root bound on each of the `STATE_QUANTITIES`."""
    figures = {}
    for name, (entries, unit) in STATE_QUANTITIES.items():
        rms = bound.rms(entries)
        figures[name] = None if rms is None else rms / unit
    return figures


@dataclass(frozen=True, eq=False)
class Window:
    """The first window's snapshots, and (N, 2) each path's energy in each grid over the noise."""

    snapshots: list[Snapshot]
    energies: Reals


class SiteBounds:
    """Bounds for a configuration and a scene, at the newest snapshot of the first window.

    They assume thermal noise alone, a true survey and a steady clock. The scene fixes the noise
    and the panel's gain, which stay as they are when the terminal is put somewhere else.
    """

    def __init__(
        self, config: Config, scene: Scene, drift_sign: float = PHYSICAL_DRIFT_SIGN
    ) -> None:
        panel, layout = Panel(config), config.layout
        self.site, self.scene = panel.site, scene
        self._model, self._drift_sign = ChannelModel(panel), drift_sign
        self._link = Link(config, scene, plane_waves=not panel.spherical)
        stride = max(round(config.interval_s / layout.frame_period_s), 1)
        arriving = (n for n in itertools.count(0, stride) if n not in scene.lost_frames)
        self._times_s = {
            frame: frame * layout.frame_period_s
            + layout.grid_centre_samples / layout.sample_rate_hz
            for frame in itertools.islice(arriving, config.localizer.snapshots)
        }

    def window(self, position_m: Reals | None = None) -> Window:
        """The information in each grid, for a terminal that starts at `position_m`."""
        link = copy.copy(self._link)
        if position_m is not None:
            link.scene = self.scene.model_copy(update={"position_m": tuple(position_m)})
        snapshots, energies = [], []
        for frame, time_s in self._times_s.items():
            state = link.scene.state(time_s)
            lengths_m, amplitudes = (part[: PANEL + 1] for part in link.paths(time_s))
            gains = amplitudes * np.exp(-2j * np.pi * lengths_m / link.layout.wavelength_m)
            gains[DIRECT] *= frame not in self.scene.blocked_direct
            gains[PANEL] *= (
                frame not in self.scene.blocked_ris and self.scene.ris_state == "running"
            )
            values = observe(state, self.site.anchors, self._drift_sign)[0]
            variance = link.noise_variance(time_s)
            root = self._model.information_root(values, gains, variance)
            snapshots.append(Snapshot(time_s, state, root))
            norms = [np.linalg.norm(factor, axis=1) for factor in self._model.factors(values)]
            energies.append(abs(gains * norms[0] * norms[1]) ** 2 / variance)
        return Window(snapshots, np.array(energies))

    def verdict(self, window: Window) -> Verdict:
        """The original model's bound, and what stands in its way."""
        return self._verdict(window.snapshots, window.energies)

    def report(self) -> dict[str, Any]:
        """Every bound as plain data. One that does not exist is None, and `reason` says why."""
        window = self.window()
        snapshots, newest = window.snapshots, window.snapshots[-1]
        original = self.verdict(window)
        single = state_figures(self._verdict([newest], window.energies[-1:]).bound)
        root = differential_root(snapshots, self.site.anchors, newest.time_s, self._drift_sign)
        differential = judge(Bound.from_root(root), snapshots, window.energies, self.site)
        cells = self._link.layout.num_subcarriers * self._link.layout.num_pilots
        direct_db, panel_db = (
            10 * math.log10(energy / cells) if energy else None
            for energy in window.energies.mean(axis=0)
        )
        return {
            "format_version": FORMAT_VERSION,
            "status": original.status.value,
            "reason": original.reason,
            "warning": original.warning,
            **state_figures(original.bound),
            "time_s": newest.time_s,
            "snapshots": len(snapshots),
            "rank": original.bound.rank,
            "drift_sign": "physical" if self._drift_sign == PHYSICAL_DRIFT_SIGN else "paper",
            "direct_snr_db": direct_db,
            "panel_snr_db": panel_db,
            "differential": state_figures(differential.bound),
            "single_snapshot": {name: single[name] for name in SINGLE_QUANTITIES},
            "channel": channel_figures(snapshots, self.site),
        }

    def _verdict(self, snapshots: list[Snapshot], energies: Reals) -> Verdict:
        root = state_root(snapshots, self.site.anchors, snapshots[-1].time_s, self._drift_sign)
        return judge(Bound.from_root(root), snapshots, energies, self.site)
