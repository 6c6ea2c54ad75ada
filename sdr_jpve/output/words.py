"""A receiver's health in words, for the terminal and the live page alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

from sdr_jpve.model.config import Config
from sdr_jpve.model.health import CLIPPED_FRAMES, Health
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix, Measurement, Status, panel_entries
from sdr_jpve.output.overlays import sights_of

# Below one step of a 16-bit converter.
_SILENT_DBFS = -100.0
_PERIODS_TO_LOCK = 4  # sync gives a frame a few frames' lengths after its start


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
        "signal": locked or not (is_silent(health) or health.stalled_s),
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
        return f"reading {grid_noun(health)}"
    if health.has_samples and not health.samples:
        return "waiting for samples"
    if health.stalled_s:
        return "samples have stopped"
    if not health.locked:
        return (
            "silence" if is_silent(health) and not _is_starting(health) else "searching for frames"
        )
    if health.fix is None:
        return "locked" if health.sweep_progress is None else "gathering a sweep"
    return "good fix" if health.fix.good else f"no fix: {spaced(health.fix.status)}"


def share_read(health: Health) -> float | None:
    """From 0 to 1, if the source's length is known."""
    if health.has_samples:
        return health.samples / health.total_samples if health.total_samples else None
    return health.frames / health.total_grids if health.total_grids else None


def progress(health: Health) -> str:
    """How many samples or grids have come, and what share of a recording that is."""
    count, total, noun = health.samples, health.total_samples, "samples"
    if not health.has_samples:
        count, total, noun = health.frames, health.total_grids, grid_noun(health)
        noun = noun.removesuffix("s" * ((total or count) == 1))
    return f"{count / total:.0%} of {total:,} {noun}" if total else f"{count:,} {noun}"


def signal_rows(health: Health, config: Config) -> dict[str, str]:
    """Labelled figures of the signal, from its level to the counts of fixes."""
    offset = "-"
    if (offset_hz := health.frequency_offset_hz) is not None:
        offset = f"{offset_hz:+,.0f} Hz ({offset_hz / config.radio.carrier_hz * 1e6:+.2f} ppm)"
    rows = {"Level": level_words(health), "Offset": offset} if health.has_samples else {}
    rows["SNR"] = "-"
    if health.stalled_s:
        rows = dict.fromkeys(rows, "-")
    elif health.measurement is not None and health.locked:
        rows |= _path_rows(health.measurement, sight_names(config))
    if len(config.panels) > 1:
        rows["Left out"] = printable(", ".join(health.fix.left_out if health.fix else ())) or "none"
    if not health.has_samples:
        rows["Cosines"] = (health.measurement and direction_words(health.measurement)) or "-"
        rows[grid_noun(health).capitalize()] = f"{health.measurements:,} measured"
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


def is_mostly_clipped(health: Health) -> bool:
    """Whether over half of the frames were clipped."""
    return 2 * health.faults.get(CLIPPED_FRAMES, 0) > health.frames


def grid_noun(health: Health) -> str:
    """What a source of grids gives."""
    return "grids" if health.sweep_progress is None else "sweeps"


def is_silent(health: Health) -> bool:
    """Whether the samples have no level, or next to none."""
    return health.level_dbfs is None or not health.level_dbfs > _SILENT_DBFS


def level_words(health: Health) -> str:
    """The samples' level."""
    if health.level_dbfs is None:
        return "-"
    return f"{health.level_dbfs:.1f} dBFS" if math.isfinite(health.level_dbfs) else "zero"


def snr_words(measurement: Measurement, names: Sequence[str] = ()) -> str:
    """Each line of sight's SNR. Without `names`, several panels are numbered."""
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


def direction_words(measurement: Measurement) -> str:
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


def _is_starting(health: Health) -> bool:
    """Whether all that is missing is time: for samples, for a frame, a sweep or a full window."""
    if health.stalled_s:
        return False
    if not health.frames:
        return health.samples <= _PERIODS_TO_LOCK * (health.period_samples + health.frame_samples)
    is_due = health.fix is not None and health.fix.status is not Status.STARTING
    return health.locked and not is_due and not is_mostly_clipped(health)


def _path_rows(measurement: Measurement, names: Sequence[str]) -> dict[str, str]:
    """Each line of sight's SNR, and its multipath where there is any."""
    rows = {"SNR": snr_words(measurement, names)}
    levels_db = zip(names, (sight.diffuse_db for sight in measurement.sights), strict=False)
    if dense := [f"{name} {db:.1f} dB" for name, db in levels_db if db is not None]:
        rows["Multipath"] = f"dense: {', '.join(dense)}"
    if echoes := measurement.echoes:
        strongest = max(echoes, key=lambda echo: echo.level_db)
        level = f"{strongest.level_db:.1f} dB at {strongest.excess_m:+.1f} m"
        rows["Specular"] = f"{len(echoes)}, up to {level}"
    return rows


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
