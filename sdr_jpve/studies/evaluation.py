"""Fixes compared with a reference trajectory, or with the scene that they were simulated in."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import dropwhile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, VELOCITY, Fix, Status
from sdr_jpve.model.trajectory import Trajectory, read_trajectory
from sdr_jpve.model.trajectory.alignment import Alignment, find_alignment, fit_rigid
from sdr_jpve.output.figures import save_figure
from sdr_jpve.output.readers import read_fixes
from sdr_jpve.simulation.scene import Scene, load_scene
from sdr_jpve.studies.comparison import Comparison, Errors

UNITS = {"position": "m", "velocity": "mps"}
_PERCENTILES = {"median": 50, "p90": 90, "p95": 95, "max": 100}
_REGION = 7.814727903251179  # the 95% point of chi-square with three degrees of freedom
_MISLEADING_STDS = 5
_SCALE_DOUBT, _TILT_DOUBT_DEG = 3.0, 30.0
_UNDETERMINED = {
    "time_offset": "the clock's offset: others fit as well, as they do at rest, on a steady line "
    "or circle, and on repeated laps. Give --time-offset, or move less regularly",
    "rotation": "the turn to within 5°: the track is too narrow for the size of its errors",
}

_Name = str | PathLike[str]
_Fixes = Iterable[Fix] | _Name


class Evaluation(Comparison):
    """What `evaluate` found."""

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the track and the errors, as PNG, PDF or SVG."""
        from sdr_jpve.studies.evaluation_figure import plot_evaluations

        save_figure(plot_evaluations({"fixes": self}), Path(path))

    @property
    def summary(self) -> dict[str, Any]:
        """The figures that `sdr-jpve evaluate --json` prints."""
        alignment = self.alignment
        return pooled([self]) | {
            "rotation": alignment.rotation.tolist(),
            "shift_m": alignment.shift_m.tolist(),
            "undetermined": list(alignment.undetermined),
            "notes": list(self.notes),
        }


def evaluate(
    fixes: _Fixes,
    truth: Trajectory | Scene | _Name,
    *,
    align: bool = False,
    time_offset_s: float | None = None,
) -> Evaluation:
    """Compare fixes, or a file of them, with the truth or a file of it.

    `time_offset_s` is the truth's clock less ours. `align` finds it, unless it is given or the
    truth is a scene, and also the turn and shift that bring the truth closest to the fixes.
    """
    if time_offset_s is not None and not math.isfinite(time_offset_s):
        raise InputError(f"the time offset must be a number of seconds, not {time_offset_s}")
    if isinstance(truth, str | PathLike):
        truth = load_scene(truth) if is_scene_file(truth) else read_trajectory(truth)
    times_s, states, covariances, statuses = _good_fixes(fixes)
    alignment = Alignment(time_offset_s or 0.0)
    if len(times_s):
        if isinstance(truth, Trajectory) and (np.diff(times_s) < 0).any():
            raise InputError(
                "the fixes' time goes back, as when the transmitter restarts; "
                "compare each part by itself"
            )
        if align and time_offset_s is None and isinstance(truth, Trajectory):
            alignment = find_alignment(times_s, states[:, POSITION], truth)
        elif isinstance(truth, Trajectory):
            _require_overlap(times_s + alignment.time_offset_s, truth)
    true_times_s = times_s + alignment.time_offset_s
    true_m = truth.position_at(true_times_s)
    known = np.isfinite(true_m).all(axis=1)
    if align and len(times_s) and (time_offset_s is not None or isinstance(truth, Scene)):
        rigid = fit_rigid(states[:, POSITION], true_m)
        offset_s = alignment.time_offset_s
        alignment = Alignment(offset_s, rigid.rotation, rigid.shift_m, rigid.undetermined)
    true_mps = truth.velocity_at(true_times_s) @ alignment.rotation.T
    differences = (states - np.hstack([alignment.apply(true_m), true_mps]))[known]
    errors = {
        name: _errors(differences[:, part], covariances[known, part, part])
        for name, part in zip(UNITS, (POSITION, VELOCITY), strict=True)
    }
    positions_m = states[known, POSITION]
    notes = (
        *_missing(true_times_s[~known], truth),
        *(f"The motion does not determine {_UNDETERMINED[key]}." for key in alignment.undetermined),
        *_doubts(positions_m, true_m[known], alignment),
    )
    missing = int(np.sum(~known))
    return Evaluation(
        times_s[known], positions_m, errors, statuses, missing, truth, alignment, notes
    )


def is_scene_file(path: _Name) -> bool:
    """Whether a file of truth is a scene, and not a trajectory."""
    return Path(path).suffix.lower() == ".toml"


def pooled(runs: Sequence[Evaluation]) -> dict[str, Any]:
    """The figures of some runs' fixes taken together. One that is not known is None."""
    statuses: Counter[str] = sum((run.statuses for run in runs), Counter())
    refused = {
        name: n for name, n in statuses.items() if name not in (Status.OK, Status.POSITION_ONLY)
    }
    offset_s, *other_offsets_s = {
        None if "time_offset" in run.alignment.undetermined else run.alignment.time_offset_s
        for run in runs
    }
    figures: dict[str, Any] = {
        "fixes": sum(len(run.times_s) for run in runs),
        "without_truth": sum(run.without_truth for run in runs),
        "availability": 1 - sum(refused.values()) / statuses.total() if statuses else None,
    }
    far_off, testable = np.zeros((2, figures["fixes"]), bool)
    for name, unit in UNITS.items():
        lengths, stds, chi_squares = (
            np.concatenate([getattr(run.errors[name], key) for run in runs])
            for key in ("lengths", "stds", "chi_squares")
        )
        far_off |= lengths > _MISLEADING_STDS * stds
        testable |= np.isfinite(stds)
        lengths, chi_squares = lengths[np.isfinite(lengths)], chi_squares[~np.isnan(chi_squares)]
        for label, percent in _PERCENTILES.items():
            value = float(np.percentile(lengths, percent)) if len(lengths) else None
            figures[f"{name}_{label}_{unit}"] = value
        figures[f"{name}_rmse_{unit}"] = math.sqrt(np.mean(lengths**2)) if len(lengths) else None
        covered = chi_squares < _REGION
        figures[f"{name}_coverage"] = float(covered.mean()) if len(covered) else None
    return figures | {
        "misleading": int(far_off.sum()) if testable.any() else None,
        "time_offset_s": None if other_offsets_s else offset_s,
        "refused": refused,
    }


def _good_fixes(fixes: _Fixes) -> tuple[Reals, Reals, Reals, Counter[str]]:
    """Times, (N, 6) positions and velocities, their (N, 6, 6) covariances, and every status."""
    if isinstance(fixes, str | PathLike):
        if Path(fixes).suffix.lower() in (".tum", ".txt"):
            track = read_trajectory(fixes)
            states = np.pad(track.positions_m, ((0, 0), (0, 3)), constant_values=np.nan)
            return track.times_s, states, np.full((len(states), 6, 6), np.nan), Counter()
        fixes = read_fixes(fixes)
    statuses: Counter[str] = Counter()
    rows = []
    for fix in dropwhile(lambda fix: fix.status is Status.STARTING, fixes):
        statuses[str(fix.status)] += 1
        if fix.good and fix.position_m is not None:
            velocity_mps = np.full(3, np.nan) if fix.velocity_mps is None else fix.velocity_mps
            covariance = (
                np.full((6, 6), np.nan) if fix.covariance is None else fix.covariance[:6, :6]
            )
            rows.append(
                np.concatenate([[fix.time_s], fix.position_m, velocity_mps, covariance.ravel()])
            )
    table = np.reshape(rows, (-1, 43))
    return table[:, 0], table[:, 1:7], table[:, 7:].reshape(-1, 6, 6), statuses


def _errors(differences: Reals, covariances: Reals) -> Errors:
    stated = np.isfinite(covariances).all(axis=(1, 2)) & np.isfinite(differences).all(axis=1)
    variances, axes = np.linalg.eigh(covariances[stated])
    along = np.einsum("nij,ni->nj", axes, differences[stated])
    stds, chi_squares = np.full((2, len(differences)), np.nan)
    stds[stated] = np.sqrt(np.maximum(variances, 0).sum(axis=1))
    chi_squares[stated] = np.sum(along**2 / np.maximum(variances, 1e-30), axis=1)
    return Errors(np.linalg.norm(differences, axis=1), stds, chi_squares)


def _require_overlap(times_s: Reals, truth: Trajectory) -> None:
    if not truth.covers(times_s).any():
        raise InputError(
            f"the truth covers none of the fixes: it runs from {truth.times_s[0]:.2f} to "
            f"{truth.times_s[-1]:.2f} s with {len(truth.gaps_s)} gaps, and they from "
            f"{times_s[0]:.2f} to {times_s[-1]:.2f} s. If its clock is another, give --align or "
            "--time-offset; if its samples are far apart, --max-gap"
        )


def _missing(times_s: Reals, truth: Trajectory | Scene) -> Iterable[str]:
    if isinstance(truth, Trajectory):
        beyond = np.sum((times_s < truth.times_s[0]) | (times_s > truth.times_s[-1]))
        if beyond:
            yield f"Good fixes left out, before or after the truth: {beyond}."
        if in_gaps := len(times_s) - beyond:
            yield f"Good fixes left out, in its gaps of over {truth.bridged_s:.3g} s: {in_gaps}."


def _doubts(positions_m: Reals, true_m: Reals, alignment: Alignment) -> Iterable[str]:
    """Signs that the truth was read in the wrong unit or with the wrong axes."""
    if len(true_m) > 2:
        ours_m, theirs_m = (points_m - points_m.mean(axis=0) for points_m in (positions_m, true_m))
        our_size_m, true_size_m = np.linalg.norm(ours_m), np.linalg.norm(theirs_m)
        # Fixes of a terminal at rest scatter more than the truth, but without its shape.
        alike = np.linalg.norm(ours_m.T @ theirs_m, "nuc") > 0.9 * our_size_m * true_size_m
        if alike and not 1 / _SCALE_DOUBT < (scale := true_size_m / our_size_m) < _SCALE_DOUBT:
            yield f"The truth's track is {scale:.3g} times as large as the fixes'; is --unit right?"
    tilt_deg = math.degrees(math.acos(np.clip(alignment.rotation[2, 2], -1, 1)))
    if tilt_deg > _TILT_DOUBT_DEG and not alignment.undetermined:
        yield (
            f"The truth's z axis is {tilt_deg:.0f}° from the site's. If both should point up, "
            "check --up; near 180°, one frame is mirrored."
        )
