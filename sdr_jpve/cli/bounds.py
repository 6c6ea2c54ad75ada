"""The `bounds` command."""

import json
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from sdr_jpve.cli.options import NO_FIX, ConfigFile, SceneFile
from sdr_jpve.model.errors import InputError


class DriftSign(StrEnum):
    """How the clock's drift enters the Doppler shift."""

    PHYSICAL = "physical"
    PAPER = "paper"


class Plane(StrEnum):
    """The two axes of a map."""

    XY = "xy"
    XZ = "xz"
    YZ = "yz"


DriftSignOption = Annotated[
    DriftSign,
    typer.Option(help="A fast clock lowers the received frequency; in the paper it raises it."),
]


class _Quantity(NamedTuple):
    """How to print a bound: in `unit`, which is `unit_size` of the report's own."""

    words: str
    unit: str
    unit_size: float

    def format(self, bound: float | None) -> str:
        if not bound:
            return "-"
        value = bound / self.unit_size
        decimals = max(2 - math.floor(math.log10(value)), 0)  # three significant digits
        return f"{value:.{decimals}f} {self.unit}"


_LISTED_PLACES = 5
_STATE_COLUMNS = {
    "position_m": _Quantity("position", "m", 1.0),
    "velocity_mps": _Quantity("velocity", "m/s", 1.0),
    "clock_bias_s": _Quantity("clock bias", "ns", 1e-9),
    "clock_drift_ppm": _Quantity("clock drift", "ppb", 1e-3),
}
_CHANNEL_ROWS = {
    "direct_range_m": _Quantity("direct range", "mm", 1e-3),
    "panel_range_m": _Quantity("panel range", "mm", 1e-3),
    "direct_rate_mps": _Quantity("direct rate", "mm/s", 1e-3),
    "panel_rate_mps": _Quantity("panel rate", "mm/s", 1e-3),
    "azimuth_rad": _Quantity("azimuth", "mrad", 1e-3),
    "elevation_rad": _Quantity("elevation", "mrad", 1e-3),
}


def bounds(
    config: ConfigFile,
    scene: SceneFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    drift_sign: DriftSignOption = DriftSign.PHYSICAL,
    coverage: Annotated[
        Path | None,
        typer.Option(
            "--map",
            metavar="FILE",
            help="Also draw a map: .png, .pdf or .svg. In a room it shows the errors to expect.",
        ),
    ] = None,
    plane: Annotated[
        Plane, typer.Option(help="The map's plane. It passes through what the map moves.")
    ] = Plane.XY,
    span: Annotated[
        float | None,
        typer.Option(
            metavar="METRES", help="The map's width.", show_default="fits the site or its room"
        ),
    ] = None,
    move: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Rank places on the walls for this panel, by the error over the map's area. "
            "Without walls, the map moves the panel instead of the terminal.",
        ),
    ] = None,
) -> None:
    """Print the best accuracy that a site allows.

    These Cramér-Rao bounds hold at the first window's newest snapshot, with thermal noise and
    the survey's stated errors, and no multipath. For a scene with a room or surfaces, the errors
    to expect in its multipath follow.

    Exit 1 means that the position cannot be observed; the output says why.
    """
    from sdr_jpve.model.config import load_config
    from sdr_jpve.output.figures import figure_format, save_figure
    from sdr_jpve.simulation.scene import load_scene
    from sdr_jpve.studies.bounds import SiteBounds
    from sdr_jpve.studies.coverage import extent_m, map_coverage
    from sdr_jpve.studies.paper import DRIFT_SIGNS
    from sdr_jpve.studies.placement import Placement, rank_placements, walls_of

    if coverage is not None:
        figure_format(coverage, "--map")
    if span is not None and not 0 < span <= 1e7:
        raise InputError(f"--span must be above 0 and at most 1e7 metres, not {span:g}")
    site_bounds = SiteBounds(load_config(config), load_scene(scene), DRIFT_SIGNS[drift_sign])
    panel = None if move is None else site_bounds.config.panel_index(move)
    if panel is not None and coverage is None and not walls_of(site_bounds.scene):
        raise InputError("--move needs a scene with walls to choose from, or else --map")
    report, area_m = site_bounds.report(), extent_m(site_bounds, span)
    ranked = []
    if panel is not None and walls_of(site_bounds.scene):
        ranked = rank_placements(site_bounds, panel, area_m)
        report["present_place"] = Placement.scored(site_bounds, panel, area_m).report()
        report["places"] = [placement.report() for placement in ranked]
    if coverage is not None:
        from sdr_jpve.studies.coverage_figure import plot_coverage, plot_placements

        if ranked:
            best = map_coverage(ranked[0].bounds, plane, area_m)
            figure = plot_placements(site_bounds, ranked, best)
        else:
            mapped = map_coverage(site_bounds, plane, area_m, panel=panel)
            figure = plot_coverage(site_bounds, mapped)
        save_figure(figure, coverage, palette=True)
    typer.echo(json.dumps(report, allow_nan=False) if as_json else _describe(report))
    if report["position_m"] is None:
        if as_json:
            typer.echo(f"Unobservable: {report['reason']}.", err=True)
        raise typer.Exit(NO_FIX)


def _describe(report: dict[str, Any]) -> str:
    parts = _describe_bounds(report), _describe_prediction(report), _describe_places(report)
    return "\n\n".join(filter(None, parts))


def _describe_prediction(report: dict[str, Any]) -> str:
    if not report["predicted"] or report["position_m"] is None:
        return ""
    medians = (_STATE_COLUMNS[key].format(own) for key, own in report["predicted"].items())
    return "To expect of a first fix in the scene's multipath\n" + _row("median error", *medians)


def _describe_places(report: dict[str, Any]) -> str:
    if "places" not in report:
        return ""
    pose = "position_m", "normal", "x_axis"
    rows: list[tuple[str, ...]] = [("", "median", "90%", "served", *pose)]
    best = enumerate(report["places"][:_LISTED_PLACES], 1)
    for rank, place in *best, ("now", report["present_place"]):
        errors = (_STATE_COLUMNS["position_m"].format(place[key]) for key in ("median_m", "p90_m"))
        rows.append((str(rank), *errors, f"{place['served']:.0%}", *(str(place[k]) for k in pose)))
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = ("".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    title = f"The best of {len(report['places'])} places on the walls, by the error over the area"
    return "\n".join([title, *lines])


def _describe_bounds(report: dict[str, Any]) -> str:
    if report["position_m"] is None:
        return f"Unobservable: {report['reason']}."
    lines = [
        f"Root Cramér-Rao bounds at {report['time_s']:.3g} s, from a window of "
        f"{report['snapshots']}, with the {report['drift_sign']} drift sign",
        "",
        _row("", *(quantity.words for quantity in _STATE_COLUMNS.values())),
    ]
    for name, figures in (
        ("original model", report),
        ("differential model", report["differential"]),
        ("single snapshot", report["single_snapshot"]),
    ):
        texts = (quantity.format(figures.get(key)) for key, quantity in _STATE_COLUMNS.items())
        lines.append(_row(name, *texts))
    lines += ["", "In one snapshot, with the first panel's path"]
    for key, quantity in _CHANNEL_ROWS.items():
        lines.append(_row(quantity.words, quantity.format(report["channel"][key])))
    for path in "direct", "panel":
        snr_db = report[f"{path}_snr_db"]
        lines.append(_row(f"{path} SNR", "-" if snr_db is None else f"{snr_db:.1f} dB"))
    if report["reason"]:
        lines += ["", f"Velocity is unobservable: {report['reason']}."]
    if report["warning"]:
        lines += ["", f"The receiver will not reach these bounds, since {report['warning']}."]
    return "\n".join(lines)


def _row(name: str, *texts: str) -> str:
    return (f"{name:20}" + "".join(f"{text:14}" for text in texts)).rstrip()
