"""The accuracy that a site and a scene allow."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.error_model import FRESH_SHARE_OF_STATED
from sdr_jpve.localization.measurement_model import (
    KNOWN_BIAS,
    KNOWN_HEIGHT,
    UNCORRELATED,
    linearize,
)
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site, unit
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import (
    BIAS,
    CONVERTER,
    CURVATURE,
    DIRECTION_X,
    DIRECTION_Y,
    DRIFT,
    POSITION,
    STATE_SIZE,
    VELOCITY,
    WALK,
)
from sdr_jpve.simulation.link import PANEL, Link
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.feasibility import Feasibility, Window, is_behind, judge
from sdr_jpve.studies.fisher import Bound, ChannelModel, Snapshot, differenced
from sdr_jpve.studies.multipath_errors import MultipathErrors, median_error

FORMAT_VERSION = 2
_ASKEW = np.array([3e-7, 5e-7, 7e-7])  # gives a direction to a vector that would vanish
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
    """Root bounds on the six channel parameters with the first panel, RMS over the snapshots."""
    bounds = []
    for snapshot in snapshots:
        x, y, height = site.direction(snapshot.state[POSITION])
        azimuth_rad = math.atan2(y, x)
        by_angles = np.eye(snapshot.root.shape[1])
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
    for name, (entries, size) in STATE_QUANTITIES.items():
        rms = bound.rms(entries)
        figures[name] = None if rms is None else rms / size
    return figures


def median_figures(bound: Bound) -> Figures:
    """The median errors of position and velocity that a covariance gives."""
    parts = {"position_m": POSITION, "velocity_mps": VELOCITY}
    medians = {name: median_error(bound.covariance[part, part]) for name, part in parts.items()}
    return {name: None if math.isnan(median) else median for name, median in medians.items()}


class SiteBounds:
    """Bounds for a configuration and a scene, at the newest snapshot of the first window.

    They assume thermal noise and a steady clock, and what the localizer is told of the survey's
    errors, the height and the clock's bias. The scene fixes the noise and the panels' gain, which
    stay as they are when the terminal is put somewhere else. With stepped panels the window is one
    sweep, which is coherent unless the scene sends frames late.
    """

    def __init__(
        self, config: Config, scene: Scene, drift_sign: float = PHYSICAL_DRIFT_SIGN
    ) -> None:
        panels, layout = Panel.every(config), config.layout
        self.config, self.scene, self._drift_sign = config, scene, drift_sign
        self.sites = [panel.site for panel in panels]
        self.site = self.sites[0]
        self._assumptions = Assumptions.from_config(config, drift_sign)
        coherent = not (config.stepped and scene.timing_jitter_s)
        self._model = ChannelModel(*panels, coherent=coherent)
        no_place = {"room": None, "surfaces": (), "mitsuba_file": None}
        free_space = scene.updated(**no_place, people=0, carried=False, tape_m=0, tape_deg=0)
        self._link = Link(config, free_space, plane_waves=not panels[0].spherical)
        stride = max(round(config.interval_s / layout.frame_period_s), 1)
        arriving = (n for n in itertools.count(0, stride) if n not in scene.lost_frames)
        frames = list(itertools.islice(arriving, config.localizer.snapshots))
        if config.stepped:
            frames = [config.num_patterns // 2]
        centre_s = layout.grid_centre_samples / layout.sample_rate_hz
        self._times_s = {frame: frame * layout.frame_period_s + centre_s for frame in frames}

    def with_panel_at(self, index: int, position_m: Reals, normal: Reals | None = None) -> Self:
        """With one panel there instead, as upright as it was, and at this noise.

        Without a `normal`, it faces between the base station and the terminal.
        """
        if normal is None:
            ends_m = self.site.base_m, self.scene.position_at(0.0)
            normal = np.sum([unit(end_m - position_m) for end_m in ends_m], axis=0) + _ASKEW
        ris = self.config.panels[index]
        x_axis = np.cross(np.cross(ris.normal, ris.x_axis), unit(normal))
        x_axis += _ASKEW * (np.linalg.norm(x_axis) < np.linalg.norm(_ASKEW))
        x_axis -= unit(normal) * (x_axis @ unit(normal))
        pose = {"position_m": position_m, "normal": unit(normal), "x_axis": unit(x_axis)}
        changes: list[dict[str, Any]] = [{} for _ in self.sites]
        changes[index] = {key: own.tolist() for key, own in pose.items()}
        moved = type(self)(self.config.updated(ris=changes), self.scene, self._drift_sign)
        moved._link.terminal_noise = self._link.terminal_noise
        return moved

    def window(self, position_m: Reals | None = None) -> Window:
        """The information in each grid, for a terminal that starts at `position_m`."""
        link = copy.copy(self._link)
        if position_m is not None:
            link.scene = link.scene.starting_at(position_m)
        snapshots, energies = [], []
        for frame, time_s in self._times_s.items():
            state = link.scene.state(time_s)
            lengths_m, amplitudes = link.paths(time_s)
            gains = amplitudes * link.carrier(lengths_m) * link.clearances(frame, time_s)
            gains = gains[: link.num_sights]
            gains[PANEL:] *= [
                panel.keys.ris_state == "running" and not is_behind(site, state[POSITION])
                for panel, site in zip(link.panels, self.sites, strict=True)
            ]
            values = self._assumptions.observe(state)[0]
            variance = link.grid_noise_variance(time_s)
            root = self._model.information_root(values, gains, variance)
            snapshots.append(Snapshot(time_s, state, root))
            across, along = (np.linalg.norm(part, axis=1) for part in self._model.factors(values))
            energies.append(abs(gains * across * along) ** 2 / variance)
        keys = self.config.localizer
        known = keys.height_m is not None, keys.clock_bias_s is not None
        return Window(snapshots, np.array(energies), self.sites, self.config.stepped, *known)

    def feasibility(self, window: Window, differential: bool = False) -> Feasibility:
        """The original or the differential model's bound, and what stands in its way."""
        root = self._window_root(window)
        if differential and not window.stepped:  # one sweep is its own difference
            root = differenced(root, len(window.snapshots))
        return judge(Bound.with_errors(root, root.shape[1] - CONVERTER), window)

    def prediction(self, position_m: Reals | None = None) -> Feasibility:
        """As `feasibility`, with the multipath of the scene's surfaces. It is no strict bound."""
        window = self.window(position_m)
        scene = self.scene if position_m is None else self.scene.starting_at(position_m)
        times_s = np.array([snapshot.time_s for snapshot in window.snapshots])
        errors = self._multipath.root(scene, times_s, window.energies.max(axis=0))
        root = self._window_root(window, np.delete(errors, WALK, axis=1))
        return judge(Bound.with_errors(root, root.shape[1] - CONVERTER), window)

    def report(self) -> dict[str, Any]:
        """Every bound as plain data. One that does not exist is None, and `reason` says why."""
        window = self.window()
        snapshots, newest = window.snapshots, window.snapshots[-1]
        original = self.feasibility(window)
        differential = self.feasibility(window, differential=True)
        alone = replace(window, snapshots=[newest], energies=window.energies[-1:])
        single = state_figures(self.feasibility(alone).bound)
        grid_size = self._link.layout.num_subcarriers * self.config.num_patterns
        direct_db, panel_db, *_ = (
            10 * math.log10(energy / grid_size) if energy else None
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
            "predicted": median_figures(self.prediction().bound) if self.has_multipath else None,
        }

    @property
    def has_multipath(self) -> bool:
        """Whether the scene has a room or surfaces, for a `prediction`."""
        return bool(self.scene.every_surface)

    @cached_property
    def _multipath(self) -> MultipathErrors:
        return MultipathErrors(self.config, self.scene)

    def _window_root(self, window: Window, errors: Reals | None = None) -> Reals:
        """Every snapshot's `_root`, then the columns of any `errors` (N, V, R) of its values."""
        newest_s, blocks = window.snapshots[-1].time_s, []
        for number, snapshot in enumerate(window.snapshots):
            root = self._root(snapshot, newest_s)
            if errors is not None:
                by_errors = np.zeros((len(root), errors.shape[2]))
                by_errors[: len(snapshot.root)] = snapshot.root @ errors[number]
                root = np.hstack([root, by_errors])
            blocks.append(root)
        return np.vstack(blocks)

    def _root(self, snapshot: Snapshot, at_s: float) -> Reals:
        """(rows, 8 + r) of one snapshot's information on the state at `at_s` and the site's errors.

        Those are the localizer's, of unit variance and the same in every snapshot.
        """
        assumed = self._assumptions
        state = np.zeros(assumed.site_entries.stop)
        state[:STATE_SIZE] = snapshot.state
        jacobian = linearize(state, UNCORRELATED, assumed.geometry)[1]
        rows = [snapshot.root @ np.delete(jacobian[: assumed.size], WALK, axis=0)]
        for known, stated in (KNOWN_HEIGHT, assumed.height_m), (KNOWN_BIAS, assumed.clock_bias_m):
            if stated is not None:
                rise_m2 = assumed.rise_variance_m2 * (known == KNOWN_HEIGHT)
                fresh_std = math.sqrt(FRESH_SHARE_OF_STATED * stated.std**2 + rise_m2)
                rows.append(jacobian[assumed.size + known] / fresh_std)
        root = np.vstack(rows)
        by_state = root[:, :STATE_SIZE] @ transition(snapshot.time_s - at_s)
        return np.hstack([by_state[:, :CONVERTER], root[:, assumed.site_entries]])
