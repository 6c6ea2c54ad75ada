"""Run a study into a folder."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from sdr_jpve.model.errors import InputError, writing
from sdr_jpve.model.files import replace_file
from sdr_jpve.output.figures import save_figure
from sdr_jpve.studies.batches import Batch, Journal, Tallies, split_trials, total
from sdr_jpve.studies.catalog import STUDIES, Study
from sdr_jpve.studies.experiment import Conditions
from sdr_jpve.studies.figures import plot_study
from sdr_jpve.studies.paper import DRIFT_SIGNS
from sdr_jpve.studies.workers import map_tasks

FORMAT_VERSION = 1
JOURNAL_NAME = "trials.journal"

Row = dict[str, Any]


def run_study(
    name: str,
    folder: Path,
    *,
    trials: int = 1000,
    seed: int = 0,
    drift_sign: str = "physical",
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] = lambda done, count: None,
    figure: str = "png",
) -> list[Row]:
    """Write NAME.csv and NAME.png, or another kind of `figure`, and return the table's rows.

    The table grows point by point. Trials that the folder's journal holds are not run again, so
    an interrupted study resumes. `progress` gets the number of trials done, and the number in all.
    """
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}; choose from {', '.join(STUDIES)}")
    study = STUDIES[name]
    trials = 0 if study.bounds_only else trials
    with writing(f"the folder {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    points = list(study.points(DRIFT_SIGNS[drift_sign]))
    plan = [
        [Batch(study.trials, conditions, str(columns), seed, some) for some in split_trials(trials)]
        for columns, conditions in points
    ]
    journal = Journal(folder / JOURNAL_NAME)
    wanted = [batch for batches in plan for batch in batches if batch.key not in journal.done]
    count = trials * len(points)
    left = sum(len(batch.numbers) for batch in wanted)
    progress(count - left, count)

    rows: list[Row] = []
    settings = {"drift_sign": drift_sign, "seed": seed, "format_version": FORMAT_VERSION}
    with closing(map_tasks(Batch.run, wanted, scheduler=scheduler, workers=workers)) as results:
        for (columns, conditions), batches in zip(points, plan, strict=True):
            for batch in batches:
                if batch.key not in journal.done:
                    journal.keep(batch.key, next(results))
                    left -= len(batch.numbers)
                    progress(count - left, count)
            parts = [journal.done[batch.key] for batch in batches]
            rows += [columns | row | settings for row in _rows(study, conditions, parts, trials)]
            _write_table(rows, folder / f"{name}.csv")
    save_figure(plot_study(study, rows), folder / f"{name}.{figure}", palette=True)
    return rows


def _rows(study: Study, conditions: Conditions, parts: list[Tallies], trials: int) -> Iterator[Row]:
    bounds = study.trials.bounds(conditions)
    for method in bounds:
        tally = total(parts, method)
        for quantity in filter(bounds[method].__contains__, study.quantities):
            bound = bounds[method][quantity]
            yield {
                "method": method,
                "quantity": quantity,
                "rmse": tally.rmse(quantity),
                "bound": bound,
                "trials": trials,
                "failed": trials - tally.answered,
                "refused": tally.refused,
                "note": "unobservable" if bound is None else "",
            }


def _write_table(rows: list[Row], path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row.values())
    replace_file(path, text.getvalue().encode())
