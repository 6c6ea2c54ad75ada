"""What is right and wrong with a source's signal."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from sdr_jpve.commissioning.findings import Finding, Verdict, check
from sdr_jpve.commissioning.lag import Lag, measure_lag
from sdr_jpve.commissioning.levels import FrontEndMeter
from sdr_jpve.commissioning.listening import Listener, default_duration_s, grids_that_fit
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization import locate
from sdr_jpve.model.config import Config
from sdr_jpve.model.health import GAIN_STEPS, Health
from sdr_jpve.model.records import Fix, Measurement, PilotGrid, Status
from sdr_jpve.output.words import ADVICE, advice, tally, too_short
from sdr_jpve.pipeline.gain_steps import has_gain_step
from sdr_jpve.radio.protocol import Source

_WIDEST_PPM = 500.0
# The first few frames are all kept, and later ones at the localizer's interval.
_FIRST_FRAMES, _MOST_FRAMES = 4, 32
_CLIPPED_SHARE = 2e-3
_FEWEST_VALUES = 16
_HIGHEST_DC_DB = 0.0
_LEAST_GOOD_SHARE = 0.75

_LINK = "Check the radio's cable, and that nothing else uses the radio or the processor."
_FAULT_ADVICE = {
    "clipped samples": "Lower receiver.gain_db.",
    "dropped blocks": "This computer did not keep up. Close other programs, or record and replay.",
    "lost frames": "Look for blocked paths, a weak signal or lost samples.",
    "malformed messages": "Check --format, and that the sender speaks GNU Radio's format.",
    "sample slips": "Frames came at the wrong spacing. Look for lost samples, and check "
    "waveform.frame_period_s and --rate; behind a converter with its own oscillator, set "
    "radio.shared_reference = false.",
    "transmitter restarts": "If the transmitter repeats a buffer, set waveform.frame_cycle.",
}


def signal_findings(config: Config, source: Source, duration_s: float | None) -> Iterator[Finding]:
    """Listen to a source, close it, and follow its signal from the level to the fixes."""
    duration_s = duration_s or default_duration_s(config)
    wide = config.updated(radio={"max_ppm": _WIDEST_PPM})
    mirrored = wide.updated(radio={"mirrored": not config.radio.mirrored})
    with Listener([config, wide, mirrored], source, duration_s) as listener:
        grids = _choose(config, listener)

    meter = listener.meter
    yield check(
        "Samples",
        f"{meter.samples:,}{', some of them not finite' * meter.damaged}",
        meter.damaged or not meter.samples,
        "Check --format." if meter.damaged else advice(Health()),
    )
    if not meter.samples:
        return
    yield from _level_findings(meter, grids)
    layout = config.layout
    heard = Health(
        meter.samples, frame_samples=layout.frame_samples, period_samples=layout.period_samples
    )
    if meter.samples < layout.frame_samples:
        yield Finding(Verdict.PROBLEM, "Length", f"{meter.samples:,} samples", too_short(heard))
        return
    yield check(
        "Frames",
        f"{listener.frames:,} found",
        not grids,
        f"None came within {duration_s:g} s (--duration), with the spectrum either way round and "
        f"offsets of up to {_WIDEST_PPM:g} ppm. Check that the base station is sending, that both "
        f"ends have the same [radio] and [waveform], and --format and --rate. {too_short(heard)}",
    )
    yield from _fault_findings(listener.faults, listener.frames)
    if grids:
        yield from _tuning_findings(config, listener.config, grids)
        yield from _path_findings(listener.config, grids)


def _choose(config: Config, listener: Listener) -> list[PilotGrid]:
    kept: list[PilotGrid] = []
    most = grids_that_fit(config, _MOST_FRAMES)
    for grid in listener:
        due = len(kept) < _FIRST_FRAMES or (
            abs(grid.time_s - kept[-1].time_s) > 0.99 * config.interval_s
        )
        if due and len(kept) < most:
            kept.append(grid)
    return kept


def _level_findings(meter: FrontEndMeter, grids: list[PilotGrid]) -> Iterator[Finding]:
    if (levels := meter.levels()) is None:
        yield check("Level", "silence", True, "Check the antenna, the cable and the gain.")
        return
    spoiled = sum(int((~grid.reception.usable).sum()) for grid in grids if grid.reception)
    # Within one symbol, a few coarse steps pile up as clipping does.
    coarse = levels.distinct_values < _FEWEST_VALUES * (4 if spoiled else 1)
    yield check(
        "Level",
        f"{levels.rms_dbfs:.1f} dBFS where loudest, with peaks at {levels.peak_dbfs:.1f} dBFS",
        coarse,
        f"The signal spans only {levels.distinct_values} steps of the converter. Raise "
        "receiver.gain_db.",
    )
    yield check(
        "Clipping",
        f"{levels.clipped_share:.1%} of the loudest samples, and {spoiled} pilot symbols",
        (spoiled and not coarse) or levels.clipped_share > _CLIPPED_SHARE,
        "Lower receiver.gain_db by 6 dB, and look again.",
    )
    yield check(
        "DC",
        f"{levels.dc_db:+.1f} dB against the signal",
        levels.dc_db > _HIGHEST_DC_DB,
        "The receiver removes DC, but this much wastes the converter's range. Check --format; on "
        "a USRP, set receiver.lo_offset_hz.",
    )


def _fault_findings(faults: dict[str, int], frames: int) -> Iterator[Finding]:
    """The receiver survives a stream's faults, so only those of most frames are a problem."""
    for name, count in faults.items():
        constant = name in ("sample slips", "transmitter restarts") and 2 * count > frames
        verdict = Verdict.PROBLEM if constant else Verdict.NOTE
        yield Finding(verdict, "Stream", tally({name: count}), _FAULT_ADVICE.get(name, _LINK))


def _tuning_findings(config: Config, working: Config, grids: list[PilotGrid]) -> Iterator[Finding]:
    radio, mirrored = config.radio, working.radio.mirrored
    yield check(
        "Spectrum",
        "mirrored" if mirrored else "upright",
        mirrored != radio.mirrored,
        f"Set radio.mirrored = {str(mirrored).lower()}. What follows assumes that.",
    )
    offset_hz = np.median([grid.reception.frequency_offset_hz for grid in grids if grid.reception])
    ppm = offset_hz / radio.carrier_hz * 1e6
    yield check(
        "Offset",
        f"{offset_hz:+,.0f} Hz ({ppm:+.2f} ppm)",
        abs(ppm) > radio.max_ppm + 0.5,
        f"That is beyond radio.max_ppm = {radio.max_ppm:g}. Check the tuning of both radios, or "
        f"set radio.max_ppm = {min(round(1.2 * abs(ppm) + 1), _WIDEST_PPM):g}.",
    )


def _path_findings(config: Config, grids: list[PilotGrid]) -> Iterator[Finding]:
    measurements = list(map(ChannelEstimator(config).measure, grids))
    stepping = sum(map(has_gain_step, grids))
    if 3 * stepping > len(grids):
        seen = f"jumps within {stepping} of {len(grids)} frames"
        harmful = _good(measurements) < _LEAST_GOOD_SHARE * len(grids)
        yield Finding(
            Verdict.PROBLEM if harmful else Verdict.NOTE, "Gain", seen, ADVICE[GAIN_STEPS]
        )
        if harmful:  # what follows would blame the panel
            return
    lag, configured_s = measure_lag(config, [(grids, None)]), config.ris.calibrated_lag_s
    if lag and lag.steady and lag.lag_s != configured_s:
        relagged = config.updated(ris={"lag_s": lag.lag_s, "calibration": _without_lag(config)})
        again = list(map(ChannelEstimator(relagged).measure, grids))
        # The scan always has a best lag. It is the panel's only if the pilots then fit.
        if _good(again) >= max(_good(measurements), 1):
            measurements = again
        else:
            lag = None
    elif lag and not lag.steady and _good(measurements) == len(grids):
        lag = None

    for topic, snrs_db, status in (
        ("Direct path", [m.direct_snr_db for m in measurements], Status.NO_DIRECT_PATH),
        ("Panel's path", [m.panel_snr_db for m in measurements], Status.NO_PANEL_PATH),
    ):
        found_db = [snr_db for snr_db in snrs_db if snr_db is not None]
        snr = f"SNR {np.median(found_db):.1f} dB, " if found_db else ""
        seen = f"{snr}found in {len(found_db)} of {len(grids)} frames"
        yield check(topic, seen, len(found_db) < _LEAST_GOOD_SHARE * len(grids), ADVICE[status])
    yield _lag_finding(lag, config)

    refused = Counter(m.status for m in measurements if m.status is not Status.OK)
    for status in Status.CLIPPED, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH:  # reported above
        del refused[status]
    yield check(
        "Pilots",
        f"refused: {tally({str(k): n for k, n in refused.items()})}"
        if refused
        else f"{_good(measurements)} of {len(grids)} frames fit the model",
        refused.total() > (1 - _LEAST_GOOD_SHARE) * len(grids),
        ADVICE.get(max(refused, key=refused.__getitem__, default=Status.OK), ""),
    )
    if _good(measurements):
        yield _fix_finding(list(locate(config, measurements)))


def _without_lag(config: Config) -> dict[str, object]:
    return config.ris.calibration.model_dump(exclude={"lag_s"})


def _lag_finding(lag: Lag | None, config: Config) -> Finding:
    if lag is None:
        return Finding(Verdict.NOTE, "Lag", "not measured: no one lag explains the panel's path")
    change = f"Set ris.lag_s = {lag.lag_s:.6g}, or mend the trigger. The paths above assume that."
    if not lag.steady:
        change = (
            "The panel's controller must restart on each frame's trigger. If it does, this signal "
            "cannot tell the lag from the direction: run `sdr-jpve calibrate`."
        )
    elif config.ris.calibration.lag_s is not None:
        change = "The calibration file has another lag. Run `sdr-jpve calibrate` again."
    return check(
        "Lag", str(lag), not lag.steady or lag.lag_s != config.ris.calibrated_lag_s, change
    )


def _fix_finding(fixes: list[Fix]) -> Finding:
    """A short look may end before the first fix, so only contradictions are a problem."""
    statuses = Counter(fix.status for fix in fixes if fix.status is not Status.STARTING)
    good = sum(fix.good for fix in fixes)
    seen = tally({str(status): count for status, count in statuses.items()}) or "none yet"
    if statuses[Status.INCONSISTENT] > good:
        return Finding(Verdict.PROBLEM, "Fixes", seen, ADVICE[Status.INCONSISTENT])
    if good:
        return Finding(Verdict.OK, "Fixes", seen)
    commonest = max(statuses, key=statuses.__getitem__, default=Status.STARTING)
    return Finding(Verdict.NOTE, "Fixes", seen, ADVICE[commonest])


def _good(measurements: list[Measurement]) -> int:
    return sum(measurement.status is Status.OK for measurement in measurements)
