"""`receive` on a network analyser's Touchstone files."""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import typer

from sdr_jpve.cli.files import make_folder, names_a_folder
from sdr_jpve.cli.options import NO_FIX
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization import locate
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Fix, Measurement, Status, panel_entries
from sdr_jpve.output.words import printable, spaced, tally
from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer
from sdr_jpve.radio.readers.touchstone import read_sweeps

_CHECK_THE_PATTERNS = (
    "Check that ris.codebook holds the patterns in the order of the files' names, the order of its "
    "elements, and the surveyed positions."
)
_WHAT_A_POSITION_NEEDS = (
    "A position needs patterns that vary along both axes, and a distance: from the direct path, "
    "localizer.height_m or a second panel."
)


def receive_sweeps(
    config: Config,
    paths: list[Path],
    parameter: str | None,
    out: list[str],
    measurements: list[str],
    max_fixes: int | None,
) -> None:
    """Write a measurement and a fix for each sweep. A target that is a folder gets NAME.jsonl."""
    name = paths[0].absolute().parent.name or "sweeps"
    estimator = ChannelEstimator(config)
    statuses: Counter[str] = Counter()
    good = 0
    last: Fix | None = None
    with ExitStack() as stack:
        fixes = stack.enter_context(open_fix_writer(_in_folders(out, name), config))
        saved = stack.enter_context(
            open_measurement_writer(_in_folders(measurements, name), config)
        )

        def measure() -> Iterator[Measurement]:
            for number, grid in enumerate(read_sweeps(paths, config, parameter), 1):
                measurement = estimator.measure(grid)
                saved.write(measurement)
                print(f"Sweep {number}: {_describe(measurement, config)}", file=sys.stderr)
                statuses[measurement.status] += 1
                yield measurement

        for last in locate(config, measure()):
            fixes.write(last)
            good += last.good
            if good == max_fixes:
                break
    if not good:
        print(f"No fix. Sweeps measured: {tally(statuses)}.", file=sys.stderr)
        if last and last.reason:
            print(f"Last reason: {printable(last.reason).rstrip('.')}.", file=sys.stderr)
        if not statuses[Status.OK]:
            print(_CHECK_THE_PATTERNS, file=sys.stderr)
        else:
            print(_WHAT_A_POSITION_NEEDS, file=sys.stderr)
            if not measurements:
                print("--measurements FILE.jsonl saves what was measured.", file=sys.stderr)
        raise typer.Exit(NO_FIX)


def _in_folders(targets: list[str], name: str) -> list[str]:
    return [
        str(make_folder(Path(target)) / f"{name}.jsonl") if names_a_folder(target) else target
        for target in targets
    ]


def _describe(measurement: Measurement, config: Config) -> str:
    """The status, and each panel's direction cosines."""
    words = [spaced(measurement.status)]
    if measurement.status is not Status.OK:
        return words[0]
    for panel, ris in enumerate(config.panels):
        entries, cosines = panel_entries(panel), []
        for axis, entry in ("x", entries.direction_x), ("y", entries.direction_y):
            if measurement.measured[entry]:
                std = math.sqrt(measurement.covariance[entry, entry])
                cosines.append(f"{axis} {measurement.values[entry]:+.4f} ±{std:.4f}")
        if len(cosines) == 1:
            cosines.append("the other not measured, since the patterns do not vary along its axis")
        seen = ", ".join(cosines) or "not seen"
        words.append(f"direction cosines from {printable(ris.name) or 'the panel'}: {seen}")
    return "; ".join(words)
