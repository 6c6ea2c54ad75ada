"""The charts of a saved run's measurements: its lines of sight, and their multipath."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Circle

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, Measurement
from sdr_jpve.output.overlays import DECIBELS_PER_DECAY, Truth, echo_rays, sight_rays, sights_of
from sdr_jpve.output.plot_style import (
    CROWDED,
    FAINT,
    SIGHTS,
    column,
    draw_series,
    draw_truth,
    explain,
    true_states,
)

_RAY_MARKS = {"line of sight": ".", "reflection": "x"}
_DIFFUSE_SPAN_DB = 25.0
_STRAY_TIMES = 3.0  # the length within which nine rays in ten lie


class _Paths:
    """One line of sight over N measurements, and the specular reflections that belong to it."""

    def __init__(self, sight: int, measurements: list[Measurement], sites: Sequence[Site]) -> None:
        self.colour = SIGHTS[sight]
        self.rays = [sight_rays(measurement, sites)[sight] for measurement in measurements]
        self.sights = [sights_of(measurement)[sight] for measurement in measurements]
        echoes = [
            (m.time_s, ray) for m in measurements for ray in echo_rays(m) if ray.sight == sight
        ]
        self.echo_times_s = np.array([time_s for time_s, _ in echoes])
        self.echoes = [ray for _, ray in echoes]


class PathCharts:
    """The charts of the paths. A line of sight and its reflections share one colour."""

    def __init__(
        self, sites: Sequence[Site], measurements: list[Measurement], truth: Truth | None
    ) -> None:
        self._times_s = column(measurements, "time_s")
        self._paths = [_Paths(sight, measurements, sites) for sight in range(1 + len(sites))]
        states = true_states(truth, self._times_s)
        self._true_directions = [
            np.array([site.direction(state[POSITION]) for state in states])
            for site in sites
            if states is not None
        ]
        self._span_m = _span_m(self._paths)
        self.has_multipath = any(
            m.echoes or any(s.diffuse_db is not None for s in m.sights) for m in measurements
        )

    def draw(self, axes: Mapping[str, Axes]) -> None:
        """Fill those of the charts that are ours."""
        charts = {
            "paths": self._draw_lengths,
            "snr": self._draw_snrs,
            "direction": self._draw_cosines,
            "rays": self._draw_levels,
            "multipath": self._draw_multipath,
            "arrivals": self._draw_directions,
        }
        for name in charts.keys() & axes.keys():
            charts[name](axes[name])

    def _draw_lengths(self, axes: Axes) -> None:
        axes.set(title="Path lengths", ylabel="beyond the first line of sight, m")
        for path in self._paths:
            _draw_echoes(axes, path.echo_times_s, column(path.echoes, "excess_m"), path.colour)
            draw_series(axes, self._times_s, column(path.rays, "excess_m"), path.colour, None)
        if self._span_m:
            axes.set_ylim(self._span_m)
        explain(axes, _RAY_MARKS if self.has_multipath else {})

    def _draw_snrs(self, axes: Axes) -> None:
        axes.set(title="SNR per subcarrier and symbol", ylabel="dB")
        for path in self._paths:
            draw_series(axes, self._times_s, column(path.sights, "snr_db"), path.colour, None)

    def _draw_cosines(self, axes: Axes) -> None:
        axes.set(title="Direction from the panel", ylabel="direction cosine", ylim=(-1.05, 1.05))
        for path in self._paths[1:]:
            x, y = column(path.rays, "direction", 2).T
            draw_series(axes, self._times_s, x, path.colour, None)
            draw_series(axes, self._times_s, y, _pale(path.colour), None)
        for label, colour in ("along its x", FAINT), ("along its y", _pale(FAINT)):
            axes.plot([], [], ".", color=colour, label=label)
        for panel, directions in enumerate(self._true_directions):
            draw_truth(axes, self._times_s, directions[:, 0], None if panel else "truth")
            draw_truth(axes, self._times_s, directions[:, 1])

    def _draw_levels(self, axes: Axes) -> None:
        axes.set(
            title="Rays of all frames",
            xlabel="length beyond the first line of sight, m",
            ylabel="level against that line of sight, dB",
        )
        for path in self._paths:
            excess_m, level_db = column(path.rays, "excess_m"), column(path.rays, "level_db")
            echoes = column(path.echoes, "excess_m"), column(path.echoes, "level_db")
            _draw_echoes(axes, *echoes, path.colour)
            draw_series(axes, excess_m, level_db, path.colour, None)
            diffuse_db = level_db + column(path.sights, "diffuse_db")
            fields = np.array([excess_m, diffuse_db, column(path.sights, "decay_m")])
            if (known := np.isfinite(fields).all(0)).any():
                start_m, start_db, decay_m = np.median(fields[:, known], axis=1)
                falls_db = np.array([0, _DIFFUSE_SPAN_DB])
                lengths_m = start_m + decay_m * falls_db / DECIBELS_PER_DECAY
                axes.plot(lengths_m, start_db - falls_db, "--", color=path.colour)
        if self._span_m:
            axes.set_xlim(self._span_m)
        explain(axes, _RAY_MARKS | {"dense multipath beyond": "--"})

    def _draw_multipath(self, axes: Axes) -> None:
        axes.set(title="Multipath", ylabel="level against its line of sight, dB")
        for path in self._paths:
            for key, mark in ("echoes_db", "x"), ("diffuse_db", "_"):
                draw_series(axes, self._times_s, column(path.sights, key), path.colour, None, mark)
        explain(axes, {"specular, in all": "x", "dense": "_"})

    def _draw_directions(self, axes: Axes) -> None:
        axes.set(title="Directions of all frames", xlabel="cosine along the panel's x")
        axes.set_ylabel("cosine along the panel's y")
        axes.set(xlim=(-1.5, 1.5), ylim=(-1.1, 1.1), aspect="equal")
        axes.add_patch(Circle((0, 0), 1, fill=False, color=FAINT, linewidth=0.7))
        for path in self._paths[1:]:
            x, y = column(path.echoes, "direction", 2).T
            _draw_echoes(axes, x, y, path.colour)
            x, y = column(path.rays, "direction", 2).T
            draw_series(axes, x, y, path.colour, None)
            # A sweep may measure one cosine only.
            axes.vlines(x[np.isfinite(x) & np.isnan(y)], -1, 1, path.colour, lw=0.7)
            axes.hlines(y[np.isfinite(y) & np.isnan(x)], -1, 1, path.colour, lw=0.7)
        explain(axes, _RAY_MARKS)
        for panel, directions in enumerate(self._true_directions):
            draw_truth(axes, directions[:, 0], directions[:, 1], None if panel else "truth")


def _span_m(paths: Sequence[_Paths]) -> tuple[float, float] | None:
    """The lengths to show, if a few faint and distant rays would crush the rest.

    Noise passes for such a ray now and then, at any delay.
    """
    rays = [ray for path in paths for ray in (*path.rays, *path.echoes)]
    drawn = np.array([column(rays, "excess_m"), column(rays, "level_db")])
    lengths_m, levels_db = drawn[:, np.isfinite(drawn).all(0)]
    if not len(lengths_m):
        return None
    distant = abs(lengths_m) > _STRAY_TIMES * np.quantile(abs(lengths_m), 0.9)
    if not (stray := distant & (levels_db < np.median(levels_db))).any():
        return None
    kept_m = lengths_m[~stray]
    margin_m = 0.05 * np.ptp(kept_m) + 1.0
    return kept_m.min() - margin_m, kept_m.max() + margin_m


def _pale(colour: str) -> str:
    red, green, blue = (0.4 * share + 0.6 for share in to_rgb(colour))
    return to_hex((red, green, blue))


def _draw_echoes(axes: Axes, across: Reals, up: Reals, colour: str) -> None:
    size, alpha = (4, 0.7) if len(up) < CROWDED else (2.5, 0.35)
    axes.plot(across, up, "x", color=colour, markersize=size, alpha=alpha, mew=0.8, zorder=1.9)
