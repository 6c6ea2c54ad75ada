"""Positions from measured signals: the outdoor sweeps of James Rains's OpenRIS.

    git clone https://github.com/jimrains/OpenRIS
    python -m tools.openris OpenRIS --plot fixes.png

A one-bit panel of 16 x 16 elements stood between two horns, each 8.3 m away and as high as its
centre. The receiving horn went round it in steps of 3 degrees, and at each place a network analyser
saved a sweep for each of eleven beams. The receiver is given the height, and the delay of the
cables and horns. The data has no licence, so none of it is kept here. Cite it as
doi:10.5281/zenodo.7415741.
"""

import argparse
import io
import logging
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from sdr_jpve import Config, Fix, InputError, open_source, receive
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.output.ellipse import SCALE_95, principal_axes

COMMIT = "7e655aa04568cb77aac6012d771680868972f692"
RADIUS_M, HEIGHT_M, SIDE = 8.3, 1.5, 16
ANGLES_DEG = range(30, 151, 3)  # within 60 degrees of the panel's normal
_DELAY_STD_S = 3e-10


class Series(NamedTuple):
    """The sweeps with the transmitter at one angle from the panel's x axis."""

    transmitter_deg: int
    beams: str  # a word for each, with a bit for each column of elements, the highest first
    delay_m: float  # of the cables, horns and elements, as read off two of the places


SERIES = (
    Series(120, "1C71 1E1E 03F8 0000 07E0 38E7 666C 4B69 54A9 5555 5555", 1.38),
    Series(135, "07C0 00FF 0000 03F8 1C71 6666 492D 54A9 5555 54AB 5294", 1.05),
)


class Result(NamedTuple):
    """What came of one place."""

    truth_m: Reals
    fix: Fix


def place_m(angle_deg: float) -> Reals:
    """(3,) where a horn stands."""
    angle = np.radians(angle_deg)
    return np.array([RADIUS_M * np.cos(angle), RADIUS_M * np.sin(angle), HEIGHT_M])


def column_states(series: Series) -> Reals:
    """(11, 16) each column's state in each beam."""
    words = np.array([int(word, 16) for word in series.beams.split()])
    return words[:, None] >> np.arange(SIDE)[::-1] & 1


def configure(series: Series, folder: Path) -> Config:
    """The set-up, whose codebook is written into `folder`. It takes 48 of the analyser's points."""
    phases_deg = 180 * column_states(series).repeat(SIDE, axis=1)
    np.savetxt(codebook := folder / "beams.csv", phases_deg, "%d", ",")
    return Config.model_validate(
        {
            "radio": {"carrier_hz": 3.58e9, "sample_rate_hz": 64 * 5e6},
            "waveform": {
                "fft_size": 64,
                "cyclic_prefix": 32,
                "pilot_subcarriers": 48,
                "pilot_symbols": (len(phases_deg), 1),
                "frame_period_s": 0.1,
            },
            "base_station": {"position_m": place_m(series.transmitter_deg).tolist()},
            "ris": {
                "position_m": (0, 0, HEIGHT_M),
                "normal": (0, 1, 0),
                "x_axis": (1, 0, 0),
                "elements": (SIDE, SIDE),
                "spacing_m": (0.03, 0.03),
                "phase_bits": 1,
                "switching": "frame",
                "patterns": len(phases_deg),
                "codebook": str(codebook),
            },
            "localizer": {
                "height_m": HEIGHT_M,
                "clock_bias_s": series.delay_m / speed_of_light,
                "clock_bias_std_s": _DELAY_STD_S,
            },
        }
    )


def locate_series(series: Series, places: Path, scratch: Path) -> list[Result]:
    """A fix for each folder `rx_ANGLE` in `places`. One that cannot be read is named and left."""
    config, results = configure(series, scratch), []
    for angle_deg in ANGLES_DEG:
        if angle_deg != series.transmitter_deg and (folder := places / f"rx_{angle_deg}").is_dir():
            try:
                [fix] = receive(config, open_source(folder, config, parameter="S43"))
                results.append(Result(place_m(angle_deg), fix))
            except InputError as error:
                print(f"left out: {error}", file=sys.stderr)
    return results


def summarize(results: list[Result]) -> str:
    """The good fixes, their errors, and how many hold the truth in their 95% ellipse."""
    good = [result for result in results if result.fix.good]
    if not good:
        return f"none of {len(results)} places gave a fix"
    errors_m = np.array([fix.position_m - truth_m for truth_m, fix in good])
    covariances = np.array([fix.covariance[:2, :2] for _, fix in good])
    level_m = errors_m[:, :2, None]
    within = (level_m * np.linalg.solve(covariances, level_m)).sum((1, 2)) < SCALE_95**2
    median_m, p90_m, worst_m = np.percentile(np.linalg.norm(errors_m, axis=1), [50, 90, 100])
    return (
        f"fixes at {len(good)} of {len(results)} places; error {median_m:.2f} m in the median, "
        f"{p90_m:.2f} m at the 90th percentile and {worst_m:.2f} m at worst; "
        f"{within.sum()} within their 95% ellipse"
    )


def draw(results: dict[Series, list[Result]], path: Path) -> None:
    """The site from above, once for each series."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.patches import Ellipse

    from sdr_jpve.output.plot_style import FAINT, FIX, SIGHTS, STYLE, TRUTH

    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(5.6 * len(results), 4.4), layout="constrained")
        every = figure.subplots(1, len(results), sharex=True, sharey=True, squeeze=False)[0]
        for axes, (series, own) in zip(every, results.items(), strict=True):
            good = [result for result in own if result.fix.good]
            for truth_m, fix in good:
                major, minor, angle = principal_axes(fix.covariance[:2, :2])
                size = 2 * SCALE_95 * major, 2 * SCALE_95 * minor
                ellipse = Ellipse(fix.position_m[:2], *size, angle=np.degrees(angle))
                ellipse.set(color=FIX, alpha=0.1, linewidth=0)
                axes.add_patch(ellipse)
                axes.plot(*np.c_[truth_m, fix.position_m][:2], color=FAINT, linewidth=0.7)
            marks = (
                ([truth_m for truth_m, _ in good], "+", TRUTH, "True position"),
                ([fix.position_m for _, fix in good], "o", FIX, "Fix, with its 95% ellipse"),
                ([truth_m for truth_m, fix in own if not fix.good], "x", SIGHTS[4], "No fix"),
                ([place_m(series.transmitter_deg)], "^", SIGHTS[0], "Transmitter"),
                ([np.zeros(3)], "s", SIGHTS[1], "Panel"),
            )
            for points_m, marker, colour, label in marks:
                x_m, y_m, _ = np.reshape(points_m, (-1, 3)).T
                axes.plot(x_m, y_m, marker, color=colour, label=label, ms=3 if marker == "o" else 6)
            axes.set(aspect="equal", xlabel="x, m")
            axes.set_title(f"Transmitter at {series.transmitter_deg}°", pad=6)
        every[0].set_ylabel("y, m")
        figure.legend(*every[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        figure.savefig(path, dpi=130)


def _unpack(clone: Path, series: Series, folder: Path) -> None:
    """From the clone's history, so that neither its checkout nor later commits matter."""
    tree = f"{COMMIT}:measurements/ff_singletile/tx_{series.transmitter_deg}_VV"
    done = subprocess.run(["git", "-C", clone, "archive", tree], capture_output=True, check=False)
    if done.returncode:
        sys.exit(f"{clone}: not a clone of OpenRIS: {done.stderr.decode(errors='replace').strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clone", type=Path, help="a clone of github.com/jimrains/OpenRIS")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a figure: .png, .pdf or .svg")
    arguments = parser.parse_args()
    logging.getLogger("sdr_jpve").setLevel(logging.ERROR)  # each folder would list its files
    results = {}
    for series in SERIES:
        with tempfile.TemporaryDirectory() as scratch:
            _unpack(arguments.clone, series, Path(scratch))
            results[series] = locate_series(series, Path(scratch), Path(scratch))
        print(f"Transmitter at {series.transmitter_deg} degrees: {summarize(results[series])}")
    print(f"Together: {summarize([result for own in results.values() for result in own])}")
    if arguments.plot:
        draw(results, arguments.plot)


if __name__ == "__main__":
    main()
