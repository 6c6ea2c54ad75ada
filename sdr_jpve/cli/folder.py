"""`receive` on a folder: each recording afresh, here or on a cluster."""

import sys
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import typer

from sdr_jpve.cli.files import make_folder, require_distinct, source_files
from sdr_jpve.cli.options import NO_FIX
from sdr_jpve.cli.running import drain
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError, JpveError
from sdr_jpve.output.advice import explain_no_fix
from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer, spare_unless_received
from sdr_jpve.pipeline import Receiver
from sdr_jpve.radio.file_names import GENERAL, extension
from sdr_jpve.radio.grid_files.recorder import GridRecorder
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.readers.contents import Hints
from sdr_jpve.radio.readers.folders import list_recordings, recording_name


class _Files(NamedTuple):
    recording: Path
    fixes: Path
    measurements: Path | None
    grids: Path | None


class _Summary(NamedTuple):
    name: str
    good_fixes: int | None  # None if the recording could not be received
    message: str


@dataclass(frozen=True)
class Job:
    """How to receive each recording."""

    config: Config
    hints: Hints
    max_fixes: int | None
    duration_s: float | None
    smooth: bool
    overwrite: bool = False

    def __call__(self, files: _Files) -> _Summary:
        config, name = self.config, files.recording.name
        try:
            with ExitStack() as stack:
                keep = stack.enter_context
                source = open_source(files.recording, config, **asdict(self.hints))
                keep(closing(source))
                grids = None
                if files.grids:
                    grids = keep(GridRecorder(files.grids, config, overwrite=self.overwrite))
                receiver = keep(
                    Receiver(config, source, duration_s=self.duration_s, smooth=self.smooth)
                )
                if grids:
                    receiver.record(grids)
                fixes = keep(open_fix_writer(str(files.fixes), config))
                saved = None
                if files.measurements:
                    saved = keep(open_measurement_writer(str(files.measurements), config))
                for _ in drain(receiver, fixes, saved, self.max_fixes):
                    pass
                spare_unless_received(receiver.health(), fixes, saved)
        except JpveError as error:
            return _Summary(name, None, str(error))
        health = receiver.health()
        counts = f"good fixes: {health.good_fixes:,}, from {health.frames:,} frames"
        message = counts if health.good_fixes else explain_no_fix(health)
        return _Summary(name, health.good_fixes, message)


def receive_folder(
    job: Job,
    folder: Path,
    out: Path,
    measurements: Path | None,
    scheduler: str | None,
    grids: Path | None = None,
) -> None:
    """Write NAME.jsonl for each recording. One that is damaged does not stop the others."""
    recordings = list_recordings(folder)
    if not recordings:
        raise InputError(f"{folder}: holds no recording")
    for target in filter(None, (out, measurements, grids)):
        make_folder(target)
    tasks = []
    for recording in recordings:
        name = f"{recording_name(recording)}.jsonl"
        saved = measurements and measurements.absolute() / name
        arrays = grids and (grids.absolute() / name).with_suffix(".npz")
        tasks.append(_Files(recording.absolute(), out.absolute() / name, saved, arrays))
    written = {
        "--out": [task.fixes for task in tasks],
        "--measurements": [task.measurements for task in tasks if task.measurements],
        "--grids": [task.grids for task in tasks if task.grids],
    }
    require_distinct(written, {"--from": source_files([str(folder)])})

    summaries: Iterable[_Summary] = map(job, tasks)
    if scheduler:
        from sdr_jpve.studies.workers import map_tasks

        summaries = map_tasks(job, tasks, scheduler=scheduler)
    failures, good_fixes = [], 0
    has_samples = any(extension(path) not in GENERAL for path in recordings)
    for done, summary in enumerate(summaries, 1):
        if summary.good_fixes is None and has_samples and extension(Path(summary.name)) in GENERAL:
            print(f"[{done}/{len(tasks)}] skipped {summary.message}", file=sys.stderr)
        elif summary.good_fixes is None:
            failures.append(summary.message)
        else:
            good_fixes += summary.good_fixes
            print(f"[{done}/{len(tasks)}] {summary.name}: {summary.message}", file=sys.stderr)
    if failures:
        raise InputError("\n".join(dict.fromkeys(failures)))
    if not good_fixes:
        raise typer.Exit(NO_FIX)
