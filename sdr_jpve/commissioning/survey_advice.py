"""What `doctor` advises when the survey may be at fault. It names no setting that is in force."""

from collections.abc import Iterator

from sdr_jpve.commissioning.findings import Finding, Verdict
from sdr_jpve.model.config import Config


def survey_advice(config: Config) -> str:
    """How to find the site."""
    if config.calibration:
        return "If anything has moved since the survey, run `sdr-jpve survey` again."
    ways = "three marks" if config.stepped else "three marks or a walk"
    return f"The survey is the likely cause: run `sdr-jpve survey` on {ways}."


def contradiction_advice(config: Config) -> str:
    """For fixes that are `inconsistent`: the survey, and whatever else this set-up assumes."""
    keys, moves = config.localizer, not config.stepped
    others = {
        "check localizer.height_m": keys.height_m is not None,
        "check localizer.clock_bias_s": keys.clock_bias_s is not None,
        "leave out localizer.clock_wander": moves and keys.clock_wander is not None,
        "set radio.shared_reference = false behind a converter with its own oscillator": (
            moves and config.radio.shared_reference
        ),
        'set localizer.mode = "track" if the terminal accelerates': moves and keys.mode != "track",
    }
    otherwise = "; ".join(change for change, applies in others.items() if applies)
    return f"The measurements contradict the site. {survey_advice(config)}" + (
        f" Otherwise, {otherwise}." if otherwise else ""
    )


def rough_survey_findings(config: Config) -> Iterator[Finding]:
    """Good fixes are still only as good as the errors that the configuration states."""
    position_m = max(config.base_station.position_std_m, *(p.position_std_m for p in config.panels))
    turn_deg = max(ris.orientation_std_deg for ris in config.panels)
    if (position_m or turn_deg) and not config.calibration:
        seen = f"stated to {position_m:g} m and {turn_deg:g} degrees, which every fix allows for"
        yield Finding(Verdict.NOTE, "Survey", seen, "`sdr-jpve survey` can find the site better.")
