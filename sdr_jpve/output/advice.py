"""What to check when a receiver gives no good fix."""

import math

from sdr_jpve.model.health import GAIN_STEPS, Health
from sdr_jpve.model.records import Status
from sdr_jpve.output.words import (
    direction_words,
    grid_noun,
    is_mostly_clipped,
    is_silent,
    level_words,
    printable,
    snr_words,
    stages,
    tally,
    tone,
)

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
        lines[0] += f"; level {level_words(health)}." if health.level_dbfs is not None else "."
        lines.append(f"Frames found: {health.frames:,}; measured: {health.measurements:,}.")
    else:
        lines = [f"No fix. {grid_noun(health).capitalize()} measured: {health.measurements:,}."]
    if health.measurement is not None:
        last = "frame" if health.has_samples else grid_noun(health).removesuffix("s")
        lines.append(f"SNR in the last {last}: {snr_words(health.measurement)}.")
        if not health.has_samples and (cosines := direction_words(health.measurement)):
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


def _advise(health: Health, status: str | None) -> str:
    if not health.has_samples:
        known = ADVICE | (SWEEP_ADVICE if health.sweep_progress is not None else _GRID_ADVICE)
        return known.get(status or Status.STARTING, "") if health.measurements else ""
    if not health.samples:
        return "No samples have come. Check the source, and that its sender is running."
    if not health.frames and health.level_dbfs is None:
        return "The samples are not finite numbers. Check the sample format, and give --format."
    if not health.frames and is_silent(health):
        return "The samples are silent. Check the antenna, the cable and the gain."
    if not health.frames:
        return (
            "No frame was found. Check that the base station is sending, that both ends have the "
            "same [radio] and [waveform], and the sample format. Behind a frequency converter, "
            "check radio.mirrored; with a poor oscillator, raise radio.max_ppm."
        )
    if is_mostly_clipped(health):
        return ADVICE[Status.CLIPPED]
    if health.sweep_progress is not None and not health.measurements:
        return "A fix needs a sweep: a frame for each of the ris.patterns. Receive for longer."
    if _gain_moves(health):
        return ADVICE[GAIN_STEPS]
    if status is None or status not in ADVICE:
        return ADVICE[Status.STARTING]
    known = ADVICE | (STEPPED_ADVICE if health.sweep_progress is not None else {})
    return known[status] + _DOCTOR_HELPS.get(status, "")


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
