"""Run a study into a folder."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError, writing
from sdr_jpve.model.files import replace_file
from sdr_jpve.output.figures import figure_format, save_figure
from sdr_jpve.output.formats import as_text
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.batches import Batch, Journal, Tallies, split_trials, total
from sdr_jpve.studies.catalog import STUDIES, Point, Study
from sdr_jpve.studies.experiment import Conditions
from sdr_jpve.studies.figures import plot_study
from sdr_jpve.studies.own_methods import find_methods
from sdr_jpve.studies.paper import PAPER_CONFIG, PAPER_SCENE, drift_sign_named
from sdr_jpve.studies.sweeps import sweep_points
from sdr_jpve.studies.workers import map_tasks

FORMAT_VERSION = 1
JOURNAL_NAME = "trials.journal"


Row = dict[str, Any]


def study(
    name: str,
    out: str | PathLike[str],
    *,
    config: Config | None = None,
    scene: Scene | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    methods: Sequence[str] = (),
    trials: int = 1000,
    seed: int = 0,
    drift_sign: str = "physical",
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] = lambda done, count: None,
    figure: str = "png",
) -> list[Row]:
    """Write NAME.csv and NAME.png, or another kind of `figure`, and return the table's rows.

    `config` and `scene` replace the paper's. `sweep` has one key of either and its values, in place
    of what the study varies. `methods` are users' estimators and localizers, as `module:name`.

    The table grows point by point. Trials that the folder's journal holds are not run again, so
    an interrupted study resumes. `progress` gets the number of trials done, and the number in all.
    """
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}; choose from {', '.join(STUDIES)}")
    if not (isinstance(trials, int) and isinstance(seed, int) and trials >= 1 and seed >= 0):
        raise InputError(f"trials is a whole number from 1 and seed from 0, not {trials}, {seed}")
    study, folder = STUDIES[name], Path(out)
    figure_format(folder / f"{name}.{figure}")
    sign = drift_sign_named(drift_sign)
    base = Conditions(config or PAPER_CONFIG, scene or PAPER_SCENE, sign, find_methods(methods))
    points = _points(study, base, sweep)
    kind = study.trials_for(conditions for _, conditions in points)
    if base.methods:
        if study.bounds_only:
            raise InputError(f"the study {name} has only bounds, and so takes no methods")
        kind(points[0][1])  # a method that cannot be made should cost no wait
    study = replace(study, title=study.title + _level(points), trials=kind)
    trials = 0 if study.bounds_only else trials
    with writing(f"the folder {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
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


def _points(
    study: Study, base: Conditions, sweep: Mapping[str, Iterable[Any]] | None
) -> list[Point]:
    if sweep is None:
        points = study.points(base)
    elif isinstance(sweep, Mapping) and len(sweep) == 1:
        points = sweep_points(base, *next(iter(sweep.items())))
    else:
        raise InputError("a sweep has one key and its values, such as {'snr_db': [0, 10, 20]}")
    # The levels are those of the first window, however long the scene is.
    return [
        (columns, replace(one, scene=one.scene.updated(frames=one.config.localizer.snapshots)))
        for columns, one in points
    ]


def _level(points: list[Point]) -> str:
    """The SNR in words, if every point has the same."""
    scenes = [conditions.scene for _, conditions in points]
    levels = {(s.snr_db, s.direct_snr_db, s.noise_figure_db) for s in scenes}
    return f" at {scenes[0].snr_db:g} dB" * (levels == {(scenes[0].snr_db, None, None)})


def _rows(study: Study, conditions: Conditions, parts: list[Tallies], trials: int) -> Iterator[Row]:
    bounds = study.trials.bounds(conditions)
    for method in bounds:
        tally = total(parts, method)
        for quantity in filter(bounds[method].__contains__, study.quantities):
            bound = bounds[method][quantity]
            # A quantity that a method never gives is no failure of it.
            given = tally.counts.get(quantity, tally.answered)
            yield {
                "method": method,
                "quantity": quantity,
                "rmse": tally.rmse(quantity),
                "bound": bound,
                "trials": trials,
                "failed": trials - given,
                "refused": tally.refused,
                "note": "unobservable" if bound is None else "",
            }


def _write_table(rows: list[Row], path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        swept, *others = row.values()
        rounded = (f"{cell:.5g}" if isinstance(cell, float) else cell for cell in others)
        writer.writerow([as_text(swept) if isinstance(swept, str) else f"{swept:.12g}", *rounded])
    replace_file(path, text.getvalue().encode())
