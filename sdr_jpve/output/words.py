"""A receiver's health in words, for the terminal and the live page alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

from sdr_jpve.model.config import Config
from sdr_jpve.model.health import CLIPPED_FRAMES, GAIN_STEPS, Health
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix, Measurement, Status, panel_entries
from sdr_jpve.output.overlays import sights_of

# Below one step of a 16-bit converter.
_SILENT_DBFS = -100.0
_PERIODS_TO_LOCK = 4  # sync gives a frame a few frames' lengths after its start

_OBSTRUCTED = (
    "The panel's path is missing. Look for an obstruction between the panel and the terminal or "
    "the base station."
)
ADVICE: dict[str, str] = {
    Status.NO_SIGNAL: "The pilots have stopped, or are lost in noise. Check that the base station "
    "is sending and both ends have the same [waveform]; raise the gain or move closer.",
    Status.NO_DIRECT_PATH: "The direct path is missing. Look for an obstruction between the "
    "antenna and the base station, or give localizer.height_m.",
    Status.NO_PANEL_PATH: f"{_OBSTRUCTED} Check that the panel is on, faces the terminal, runs "
    "this configuration's codebook and is triggered by each frame.",
    Status.CLIPPED: "The receiver is clipping. Lower its gain.",
    Status.POOR_FIT: "The signal does not fit the model. Look for interference or automatic gain "
    "control, and check ris.codebook, ris.lag_s, ris.settle_s and radio.linewidth_hz.",
    Status.AMBIGUOUS: "More than one place fits the signal. Try another ris.codebook, more "
    "waveform.pilot_symbols or a stronger signal.",
    Status.STARTING: "A fix needs localizer.snapshots good frames, localizer.interval_s apart. "
    "Receive for longer.",
    Status.UNOBSERVABLE: "The geometry does not fix the terminal here. Move it away from the line "
    "through the base station and the panel, or raise localizer.interval_s.",
    Status.INCONSISTENT: "The measurements contradict each other or the survey. A window assumes a "
    'constant velocity, so a terminal that turns or is carried needs localizer.mode = "track". '
    "Check the surveyed positions and the panel's pose, and that position_std_m and "
    "ris.orientation_std_deg state their errors; `sdr-jpve survey` finds them. Check "
    "radio.shared_reference, and leave localizer.clock_wander unset.",
    Status.COASTING: "The track is carrying on without measurements. Check for blocked paths.",
    Status.LOST: "The track was lost, and starts again with good frames. Check for blocked paths.",
    Status.MOVED: "The channel drifts through the sweep. Keep the terminal still, or lower "
    "ris.patterns. If it was still, check that ris.codebook is the one that the panel ran.",
    GAIN_STEPS: "The receiver's gain changes within frames. Turn its automatic gain control (AGC) "
    "off, and set a fixed gain.",
}
# These replace entries of ADVICE for stepped panels, which have no trigger.
STEPPED_ADVICE: dict[str, str] = {
    Status.NO_PANEL_PATH: f"{_OBSTRUCTED} Check that the panel is on and faces the terminal, and "
    "that `transmit` has a --drive for each panel, in the configuration's order.",
    Status.POOR_FIT: "Something switches, but not as this panel should. Check ris.elements, "
    "ris.spacing_m and ris.settle_s, and that both ends have the same ris.codebook.",
    Status.AMBIGUOUS: "More than one place fits the signal. Try more ris.patterns, another "
    "ris.codebook or a stronger signal.",
}
_CHECK_THE_PATTERNS = (
    "Check that ris.codebook holds the patterns in the order of the files, the order of its "
    "elements, and the surveyed positions."
)
# These replace entries of ADVICE for an analyser's sweeps.
SWEEP_ADVICE: dict[str, str] = {
    Status.NO_SIGNAL: "The traces are lost in noise. Check --parameter, the cables and the "
    "analyser's power.",
    Status.NO_PANEL_PATH: f"{_OBSTRUCTED} Check that the panel was on and faced the "
    f"terminal. {_CHECK_THE_PATTERNS}",
    Status.POOR_FIT: f"The sweep does not fit the model. {_CHECK_THE_PATTERNS}",
    Status.MOVED: "The sweep does not fit a terminal at rest. If nothing moved, the patterns are "
    f"not the ones that were measured. {_CHECK_THE_PATTERNS}",
    Status.AMBIGUOUS: "More than one place fits the sweep. Measure more patterns, or other ones.",
    Status.UNOBSERVABLE: "A position needs a distance, from the direct path, a second panel or "
    "localizer.clock_bias_s; and patterns that vary along both axes. localizer.height_m can stand "
    "in for one of those. With all that, the geometry may be poor, or the patterns not the ones "
    "that were measured. --measurements FILE.jsonl saves the paths.",
    Status.INCONSISTENT: "The sweep contradicts the survey. Check the positions, each panel's pose "
    "and extra delay, localizer.height_m and localizer.clock_bias_s, and the errors that are "
    "stated for them.",
}
_CHECK_THE_GRIDS = (
    "If the grids are your own, check that their subcarriers rise in frequency, that a delay turns "
    "the phase backward, and that their symbols follow ris.codebook."
)
# And for grids that came from a file or from a program.
_GRID_ADVICE: dict[str, str] = {
    Status.NO_SIGNAL: "The grids hold only noise, or too much NaN: a grid needs three quarters of "
    "its subcarriers, and all of those in a quarter of its symbols.",
    Status.NO_PANEL_PATH: f"{_OBSTRUCTED} {_CHECK_THE_GRIDS}",
    Status.POOR_FIT: f"The grids do not fit the model. {_CHECK_THE_GRIDS}",
}
# Kept apart, since `doctor` gives the advice above too.
_DOCTOR_HELPS: dict[str, str] = {
    Status.POOR_FIT: " `sdr-jpve doctor` can tell which.",
    Status.AMBIGUOUS: " `sdr-jpve doctor CONFIG` looks for grating lobes and wraps.",
}


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal obeys and XML forbids."""
    return "".join(character if character.isprintable() else " " for character in text)


def spaced(name: str) -> str:
    """A status as words: "no panel path"."""
    return name.replace("_", " ")


def sight_names(config: Config) -> list[str]:
    """What to call the direct path, and then each panel's."""
    return ["direct", *(printable(ris.name) or "panel" for ris in config.panels)]


def stages(health: Health) -> dict[str, bool]:
    """The steps from samples to a fix, and whether each holds now."""
    locked = health.locked and not health.stalled_s
    measurement = health.measurement if locked else None
    return {
        "signal": locked or not (_silent(health) or health.stalled_s),
        "lock": locked,
        "paths": measurement is not None and measurement.status is Status.OK,
        "fix": locked and health.fix is not None and health.fix.good,
    }


def tone(health: Health) -> Literal["good", "starting", "trouble"]:
    """Whether fixes are good, are not due yet, or are missing."""
    if stages(health)["fix"]:
        return "good"
    return "starting" if _is_starting(health) else "trouble"


def headline(health: Health) -> str:
    """What the receiver is doing now, in a few words."""
    if not health.has_samples and health.fix is None:
        return f"reading {_noun(health)}"
    if health.has_samples and not health.samples:
        return "waiting for samples"
    if health.stalled_s:
        return "samples have stopped"
    if not health.locked:
        return "silence" if _silent(health) and not _is_starting(health) else "searching for frames"
    if health.fix is None:
        return "locked" if health.sweep_progress is None else "gathering a sweep"
    return "good fix" if health.fix.good else f"no fix: {spaced(health.fix.status)}"


def advice(health: Health) -> str:
    """What to check if things stay as they are; empty while fixes are good."""
    if stages(health)["fix"]:
        return ""
    if health.samples and health.stalled_s:
        return (
            f"No samples have come for {health.stalled_s:.0f} s. Check that the sender is still "
            "running, or the radio's cable and power."
        )
    if health.frames and not health.locked:
        return "The frames have stopped. Check the transmitter, and for blocked paths."
    status = health.fix.status if health.fix else None
    if status in (Status.COASTING, Status.LOST) and health.measurement is not None:
        status = status if health.measurement.status is Status.OK else health.measurement.status
    return _advise(health, status)


def warning(health: Health) -> str:
    """The `advice`, but none during a healthy start."""
    return advice(health) if tone(health) == "trouble" else ""


def explain_no_fix(health: Health) -> str:
    """How far the signal got in a run that gave no good fix, and what to check."""
    if health.has_samples:
        lines = [f"No fix. Received {health.samples:,} samples"]
        lines[0] += f"; level {_level(health)}." if health.level_dbfs is not None else "."
        lines.append(f"Frames found: {health.frames:,}; measured: {health.measurements:,}.")
    else:
        lines = [f"No fix. {_noun(health).capitalize()} measured: {health.measurements:,}."]
    if health.measurement is not None:
        last = "frame" if health.has_samples else _noun(health).removesuffix("s")
        lines.append(f"SNR in the last {last}: {_snrs(health.measurement)}.")
        if not health.has_samples and (cosines := _directions(health.measurement)):
            lines.append(f"Direction cosines: {cosines}.")
    if refusals := tally(health.refusals):
        lines.append(f"Refused: {refusals}.")
    if health.fix is not None and health.fix.reason and not _gain_moves(health):
        reason = printable(health.fix.reason).rstrip(".")
        lines.append(f"Last reason: {reason}{'' if reason.endswith('?') else '.'}")
    if faults := tally(health.faults):
        lines.append(f"Faults: {faults}.")
    return "\n".join(filter(None, [*lines, final_advice(health)]))


def final_advice(health: Health) -> str:
    """What to check after a run that gave no good fix."""
    if not health.frames and 0 < health.samples < health.frame_samples:
        return too_short(health)
    causes = _causes(health)
    commonest = max(causes, key=causes.__getitem__, default=None)
    return "\n".join(filter(None, [too_short(health), _advise(health, commonest)]))


def too_short(health: Health) -> str:
    """Why a stream that has ended may be too short to hold a frame; empty if it is not."""
    enough = math.ceil(health.period_samples) + health.frame_samples
    if health.frames or not 0 < health.samples < enough:
        return ""
    if health.samples < health.frame_samples:
        cause = f"shorter than one frame, which takes {health.frame_samples:,} samples"
    else:
        cause = "so short that it may fall between two frames"
    return f"The recording is {cause}. Record at least {enough:,} samples to be sure of one."


def share_read(health: Health) -> float | None:
    """From 0 to 1, if the source's length is known."""
    if health.has_samples:
        return health.samples / health.total_samples if health.total_samples else None
    return health.frames / health.total_grids if health.total_grids else None


def progress(health: Health) -> str:
    """How many samples or grids have come, and what share of a recording that is."""
    count, total, noun = health.samples, health.total_samples, "samples"
    if not health.has_samples:
        count, total, noun = health.frames, health.total_grids, _noun(health)
        noun = noun.removesuffix("s" * ((total or count) == 1))
    return f"{count / total:.0%} of {total:,} {noun}" if total else f"{count:,} {noun}"


def signal_rows(health: Health, config: Config) -> dict[str, str]:
    """Labelled figures of the signal, from its level to the counts of fixes."""
    offset = "-"
    if (offset_hz := health.frequency_offset_hz) is not None:
        offset = f"{offset_hz:+,.0f} Hz ({offset_hz / config.radio.carrier_hz * 1e6:+.2f} ppm)"
    rows = {"Level": _level(health), "Offset": offset} if health.has_samples else {}
    rows["SNR"] = "-"
    if health.stalled_s:
        rows = dict.fromkeys(rows, "-")
    elif health.measurement is not None and health.locked:
        rows |= _path_rows(health.measurement, sight_names(config))
    if len(config.panels) > 1:
        rows["Left out"] = printable(", ".join(health.fix.left_out if health.fix else ())) or "none"
    if not health.has_samples:
        rows["Cosines"] = (health.measurement and _directions(health.measurement)) or "-"
        rows[_noun(health).capitalize()] = f"{health.measurements:,} measured"
    elif health.sweep_progress is None:
        rows["Frames"] = f"{health.frames:,} found, {health.measurements:,} measured"
    else:
        rows["Frames"] = f"{health.frames:,} found"
        rows["Sweep"] = (
            f"{health.sweep_progress:.0%} of {config.num_patterns:,} patterns; "
            f"{health.measurements:,} measured"
        )
    return rows | {
        "Fixes": f"{health.good_fixes:,} good",
        "Refused": tally(health.refusals) or "none",
        "Faults": tally(health.faults) or "none",
    }


def fix_rows(health: Health) -> dict[str, str]:
    """The last good fix: when, and x, y, z with one standard deviation of each."""
    if (fix := health.good_fix) is None:
        return {"Last fix": "none yet"}
    return {
        "Last fix": _when(fix, health),
        "Position": _vector(fix.position_m, fix.position_std_m, "m"),
        "Velocity": _vector(fix.velocity_mps, fix.velocity_std_mps, "m/s"),
    }


def tally(counts: Mapping[str, int]) -> str:
    """Counts by name, the largest first: "12 no panel path, 2 starting"."""
    ranked = sorted(counts.items(), key=lambda item: -item[1])
    return ", ".join(f"{count:,} {spaced(name)}" for name, count in ranked if count)


def _advise(health: Health, status: str | None) -> str:
    if not health.has_samples:
        known = ADVICE | (SWEEP_ADVICE if health.sweep_progress is not None else _GRID_ADVICE)
        return known.get(status or Status.STARTING, "") if health.measurements else ""
    if not health.samples:
        return "No samples have come. Check the source, and that its sender is running."
    if not health.frames and health.level_dbfs is None:
        return "The samples are not finite numbers. Check the sample format, and give --format."
    if not health.frames and _silent(health):
        return "The samples are silent. Check the antenna, the cable and the gain."
    if not health.frames:
        return (
            "No frame was found. Check that the base station is sending, that both ends have the "
            "same [radio] and [waveform], and the sample format. Behind a frequency converter, "
            "check radio.mirrored; with a poor oscillator, raise radio.max_ppm."
        )
    if _mostly_clipped(health):
        return ADVICE[Status.CLIPPED]
    if health.sweep_progress is not None and not health.measurements:
        return "A fix needs a sweep: a frame for each of the ris.patterns. Receive for longer."
    if _gain_moves(health):
        return ADVICE[GAIN_STEPS]
    if status is None or status not in ADVICE:
        return ADVICE[Status.STARTING]
    known = ADVICE | (STEPPED_ADVICE if health.sweep_progress is not None else {})
    return known[status] + _DOCTOR_HELPS.get(status, "")


def _is_starting(health: Health) -> bool:
    """Whether all that is missing is time: for samples, for a frame, a sweep or a full window."""
    if health.stalled_s:
        return False
    if not health.frames:
        return health.samples <= _PERIODS_TO_LOCK * (health.period_samples + health.frame_samples)
    is_due = health.fix is not None and health.fix.status is not Status.STARTING
    return health.locked and not is_due and not _mostly_clipped(health)


def _mostly_clipped(health: Health) -> bool:
    return 2 * health.faults.get(CLIPPED_FRAMES, 0) > health.frames


def _noun(health: Health) -> str:
    """What a source of grids gives."""
    return "grids" if health.sweep_progress is None else "sweeps"


def _causes(health: Health) -> dict[str, int]:
    """The refusals that best explain a run without a fix.

    Every run begins with `starting` and may end in an outage, so other refusals come first.
    """
    causes = {s: count for s, count in health.refusals.items() if count and s != Status.STARTING}
    if health.has_samples and not health.locked:
        return {s: count for s, count in causes.items() if s != Status.NO_SIGNAL} or causes
    return causes


def _gain_moves(health: Health) -> bool:
    """Whether steps of gain account for over a third of the refusals."""
    return 3 * health.faults.get(GAIN_STEPS, 0) > sum(_causes(health).values()) > 0


def _silent(health: Health) -> bool:
    return health.level_dbfs is None or not health.level_dbfs > _SILENT_DBFS


def _level(health: Health) -> str:
    if health.level_dbfs is None:
        return "-"
    return f"{health.level_dbfs:.1f} dBFS" if math.isfinite(health.level_dbfs) else "zero"


def _path_rows(measurement: Measurement, names: Sequence[str]) -> dict[str, str]:
    """Each line of sight's SNR, and its multipath where there is any."""
    rows = {"SNR": _snrs(measurement, names)}
    levels_db = zip(names, (sight.diffuse_db for sight in measurement.sights), strict=False)
    if dense := [f"{name} {db:.1f} dB" for name, db in levels_db if db is not None]:
        rows["Multipath"] = f"dense: {', '.join(dense)}"
    if echoes := measurement.echoes:
        strongest = max(echoes, key=lambda echo: echo.level_db)
        level = f"{strongest.level_db:.1f} dB at {strongest.excess_m:+.1f} m"
        rows["Specular"] = f"{len(echoes)}, up to {level}"
    return rows


def _snrs(measurement: Measurement, names: Sequence[str] = ()) -> str:
    """Without `names`, several panels are numbered."""
    sights = sights_of(measurement)
    panels = [f"panel {n}" for n in range(1, len(sights))] if len(sights) > 2 else ["panel"]
    words = []
    for name, sight in zip(names or ["direct", *panels], sights, strict=True):
        if sight.snr_db is not None:
            words.append(f"{name} {sight.snr_db:.1f} dB")
        elif sight.status in (Status.POOR_FIT, Status.AMBIGUOUS, Status.MOVED):
            words.append(f"{name} ({spaced(sight.status)})")
        else:
            words.append(f"{name} not found")
    return ", ".join(words)


def _directions(measurement: Measurement) -> str:
    """The direction cosines from each panel that was seen."""
    words, panels = [], len(sights_of(measurement)) - 1
    for panel in range(panels if measurement.status is Status.OK else 0):
        entries, cosines = panel_entries(panel), []
        for axis, entry in ("x", entries.direction_x), ("y", entries.direction_y):
            if measurement.measured[entry]:
                std = math.sqrt(measurement.covariance[entry, entry])
                cosines.append(f"{axis} {measurement.values[entry]:+.4f} ±{std:.4f}")
        if len(cosines) == 1:
            cosines.append("the other not measured, since the patterns do not vary along its axis")
        if cosines:
            words.append(f"panel {panel + 1} " * (panels > 1) + ", ".join(cosines))
    return "; ".join(words)


def _when(fix: Fix, health: Health) -> str:
    when = f"frame {fix.frame}, at {fix.time_s:.3f} s"
    if health.host_time_s is not None and fix.host_time_s is not None:
        age_s = health.host_time_s - fix.host_time_s
    else:
        age_s = (health.fix or fix).time_s - fix.time_s + health.stalled_s
    return f"{when} ({age_s:.1f} s ago)" if age_s > 0 else when


def _vector(values: Reals | None, std: Reals | None, unit: str) -> str:
    if values is None:
        return "-"
    margins = [""] * 3 if std is None else [f" ±{deviation:.3f}" for deviation in std]
    figures = (f"{value:8.3f}{margin}" for value, margin in zip(values, margins, strict=True))
    return f"{'  '.join(figures)}  {unit}"
