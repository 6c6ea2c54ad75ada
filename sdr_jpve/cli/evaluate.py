"""The `evaluate` command."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdr_jpve.cli.options import NO_FIX, Body, MaxGap, Unit, Up
from sdr_jpve.model.errors import InputError

if TYPE_CHECKING:
    from sdr_jpve.model.trajectory import Trajectory
    from sdr_jpve.simulation.scene import Scene

_ERRORS = {"median": "median", "p90": "90%", "p95": "95%", "max": "largest", "rmse": "RMS"}
# Each figure's key, its heading, and its format.
_ROWS = {
    "fixes": ("Good fixes compared", ","),
    "without_truth": ("Good fixes without truth", ","),
    "availability": ("Availability", ".1%"),
    **{f"position_{k}_m": (f"Position error, {w}, m", ".3g") for k, w in _ERRORS.items()},
    "position_coverage": ("Position within its 95% region", ".1%"),
    **{f"velocity_{k}_mps": (f"Velocity error, {w}, m/s", ".3g") for k, w in _ERRORS.items()},
    "velocity_coverage": ("Velocity within its 95% region", ".1%"),
    "misleading": ("Over 5 standard deviations off", ","),
}
_LOWER_LIMITS = ("fixes", "availability", "position_coverage", "velocity_coverage")


def evaluate(
    fixes: Annotated[
        list[Path],
        typer.Argument(metavar="FIXES...", help="One run or several, as .jsonl, .csv or .tum."),
    ],
    truth: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE",
            help="A scene (.toml), or a trajectory: TUM, EuRoC, Motive, Vicon, Qualisys, or CSV "
            "with named columns. Give it once, or once for each run.",
        ),
    ],
    align: Annotated[
        bool, typer.Option("--align", help="First find the clock's offset, and the turn and shift.")
    ] = False,
    time_offset: Annotated[
        float | None, typer.Option(metavar="S", help="The truth's clock less ours, if it is known.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Exit 1 if a run is worse, such as position_p90_m=0.05 or availability=0.9. The "
            "keys are those of --json. Repeat it for several.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the tracks and the errors, as .png, .pdf or .svg."),
    ] = None,
    body: Body = None,
    unit: Unit = None,
    up: Up = None,
    max_gap: MaxGap = None,
) -> None:
    """Compare saved fixes with the truth.

    Exit 1 means that a run has no good fix, or misses a limit.
    """
    from sdr_jpve.cli.files import require_distinct
    from sdr_jpve.output.figures import figure_format, save_figure
    from sdr_jpve.output.words import printable
    from sdr_jpve.studies import evaluation

    limits = [_parse_limit(text) for text in limit or ()]
    if plot:
        figure_format(plot, "--plot")
        require_distinct({"--plot": plot}, {"FIXES": fixes, "--truth": truth})
    if len(truth) not in (1, len(fixes)):
        raise InputError(f"give --truth once, or once for each of the {len(fixes)} runs")
    if len(set(fixes)) < len(fixes):
        raise InputError("FIXES names the same file twice")
    options = {"body": body, "unit": unit, "up": up, "max_gap_s": max_gap}
    truths = {path: _read_truth(path, options) for path in dict.fromkeys(truth)}
    runs = {}
    for path, own in zip(fixes, truth * (len(fixes) // len(truth)), strict=True):
        try:
            run = evaluation.evaluate(path, truths[own], align=align, time_offset_s=time_offset)
        except InputError as error:
            raise InputError(f"{path}: {error}" if str(path) not in str(error) else error) from None
        runs[printable(str(path))] = run
    summaries = {name: run.summary for name, run in runs.items()}
    overall = evaluation.pooled([*runs.values()]) if len(runs) > 1 else run.summary
    if plot:
        from sdr_jpve.studies.evaluation_figure import plot_evaluations

        save_figure(plot_evaluations(runs), plot)
    missed = [f"{name}: {why}" for name, own in summaries.items() for why in _misses(own, limits)]
    if as_json:
        listed = [{"file": name} | summary for name, summary in summaries.items()]
        typer.echo(json.dumps(overall | {"missed": missed, "runs": listed}, allow_nan=False))
    else:
        together = [("together", overall)] if len(runs) > 1 else []
        typer.echo(_table([*summaries.items(), *together], align))
    notes = [f"{name}: {note}" for name, run in runs.items() for note in run.notes]
    for line in notes + missed:
        typer.echo(line, err=True)
    if missed:
        raise typer.Exit(NO_FIX)


def _read_truth(path: Path, options: dict[str, Any]) -> "Trajectory | Scene":
    from sdr_jpve.model.trajectory import read_trajectory
    from sdr_jpve.output.words import printable
    from sdr_jpve.simulation.scene import load_scene
    from sdr_jpve.studies.evaluation import is_scene_file

    if is_scene_file(path):
        if any(value is not None for value in options.values()):
            raise InputError(
                f"{path} is a scene; --body, --unit, --up and --max-gap are not for it"
            )
        return load_scene(path)
    truth = read_trajectory(path, **options)
    gaps = f"gaps of over {truth.bridged_s:.3g} s: {len(truth.gaps_s)}"
    typer.echo(printable(f"{path}: {truth.description}; {gaps}."), err=True)
    return truth


def _parse_limit(text: str) -> tuple[str, float]:
    key, _, number = (part.strip() for part in text.partition("="))
    if key not in _ROWS:
        raise InputError(f"--limit {text!r:.60}: the keys are {', '.join(_ROWS)}")
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    is_share = _ROWS[key][1].endswith("%")
    if not 0 <= value <= (1 if is_share else 1e300):
        wanted = "a share from 0 to 1" if is_share else "a number, 0 or more"
        raise InputError(f"--limit {text!r:.60}: after = comes {wanted}")
    return key, value


def _misses(summary: dict[str, Any], limits: list[tuple[str, float]]) -> Iterator[str]:
    from sdr_jpve.output.words import tally

    if not summary["fixes"]:
        yield f"No good fix. {tally(summary['refused'])}".strip()
        return
    for key, limit in limits:
        if (value := summary[key]) is None:
            yield f"{key} is not known, so it cannot meet its limit."
        elif value < limit if key in _LOWER_LIMITS else value > limit:
            side = "under" if value < limit else "over"
            yield f"{key} is {value:.4g}, {side} its limit of {limit:g}."


def _table(columns: list[tuple[str, dict[str, Any]]], aligned: bool) -> str:
    rows = dict(_ROWS)
    if aligned:
        rows["time_offset_s"] = "Truth's clock less ours, s", ".3f"
        rows["turn_deg"] = "Truth turned by, degrees", ".1f"
        rows["shift_m"] = "and shifted by, m", ".3f"
        columns = [(name, figures | _transform(figures)) for name, figures in columns]
    lines = [["", *(name for name, _ in columns)]]
    for key, (heading, spec) in rows.items():
        values = [figures.get(key) for _, figures in columns]
        if any(value is not None for value in values):
            lines.append([heading, *("-" if v is None else format(v, spec) for v in values)])
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        heading.ljust(first) + "".join(c.rjust(w + 2) for c, w in zip(cells, widths, strict=True))
        for heading, *cells in lines
    )


def _transform(summary: dict[str, Any]) -> dict[str, float | None]:
    """The sizes of one run's turn and shift, if they are determined."""
    if "rotation" not in summary or summary["undetermined"]:
        return {"turn_deg": None, "shift_m": None}
    cosine = (sum(summary["rotation"][axis][axis] for axis in range(3)) - 1) / 2
    turn_deg = math.degrees(math.acos(max(-1, min(cosine, 1))))
    return {"turn_deg": turn_deg, "shift_m": math.hypot(*summary["shift_m"])}
