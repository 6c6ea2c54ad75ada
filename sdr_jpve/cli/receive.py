"""The `receive` command."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError


def receive(
    config: options.ConfigFile,
    sources: Annotated[
        list[str],
        typer.Option(
            "--from",
            metavar="SOURCE",
            help=f"{options.SOURCE_HELP} Repeat it, or quote a pattern such as 'run_*.cf32', for a "
            "recording in pieces. Or a folder of recordings, and --out, --measurements and --grids "
            "are then folders too.",
        ),
    ],
    out: options.FixTargets = None,
    measurements: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Each frame's channel parameters, as .jsonl."),
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The samples, as NAME.sigmf-meta.")
    ] = None,
    record_format: Annotated[
        str, typer.Option(metavar="cf32|ci16", help="Of --record. ci16 halves the disk's load.")
    ] = "cf32",
    grids: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Each frame's or sweep's channel, as .npz or .mat."),
    ] = None,
    overwrite: options.Overwrite = False,
    fixes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N good fixes.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop after S seconds of the source.")
    ] = None,
    sample_format: options.SampleFormat = None,
    rate: options.Rate = None,
    centre: options.Centre = None,
    channel: options.Channel = None,
    parameter: options.Parameter = None,
    smooth: options.Smooth = False,
    view: options.View = False,
    keep_view: options.KeepView = False,
    view_port: options.ViewPort = 0,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="A Dask scheduler to share a folder's recordings out."
        ),
    ] = None,
) -> None:
    """Turn samples or sweeps into fixes of position and velocity."""
    from sdr_jpve.cli.files import (
        config_files,
        in_folders,
        names_a_folder,
        require_distinct,
        sink_files,
        source_files,
    )
    from sdr_jpve.model.config import load_config
    from sdr_jpve.radio.grid_files.containers import holds_grids
    from sdr_jpve.radio.grid_files.recorder import EXTENSIONS, GridRecorder
    from sdr_jpve.radio.opening import files_named, sweeps_named
    from sdr_jpve.radio.readers.contents import Hints

    setup = load_config(config)
    out, view = out or ["-"], view or keep_view
    hints = Hints(sample_format, rate, centre, channel, parameter)
    paths = files_named(sources)
    sweep_files = [path for group in sweeps_named(sources, setup) for path in group]
    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be a positive number of seconds, not {duration}")
    require_distinct({"--from": sweep_files or [path for path in paths if path.is_file()]})
    pair = sink_files(str(record)) if record else []
    require_distinct(
        {"--out": out, "--measurements": measurements, "--record": pair, "--grids": grids},
        config_files(config, setup) | {"--from": sweep_files or source_files(sources)},
    )
    if record and (sweep_files or any(map(holds_grids, paths))):
        raise InputError("sweeps and grids have no samples to --record")
    if sweep_files:
        name = sweep_files[0].absolute().parent.name or "sweeps"
        out, measurements = in_folders(out, name), in_folders(measurements or [], name)
    elif len(paths) == 1 and paths[0].is_dir():
        hints.refuse_parameter()
        from sdr_jpve.cli.folder import Job, receive_folder

        several = len(out) > 1 or len(measurements or []) > 1
        if record or view or several or not names_a_folder(out[0]):
            raise InputError(
                "with a folder, give one --out FOLDER, and neither --record nor --view; to receive "
                f"its files as one recording, give --from '{paths[0] / '*'}'"
            )
        if grids and grids.suffix.lower() in EXTENSIONS:
            raise InputError("with a folder, --grids is a folder too, with NAME.npz for each")
        saved_in = Path(measurements[0]) if measurements else None
        job = Job(setup, hints, fixes, duration, smooth, overwrite)
        receive_folder(job, paths[0], Path(out[0]), saved_in, scheduler, grids)
        return
    if scheduler:
        raise InputError("--scheduler shares out a folder of recordings, and --from is not one")

    from sdr_jpve.cli import running
    from sdr_jpve.cli.sources import open_any_source, truth_of
    from sdr_jpve.output.writers import (
        open_fix_writer,
        open_measurement_writer,
        spare_unless_received,
    )
    from sdr_jpve.pipeline import Receiver
    from sdr_jpve.pipeline.exact_survey import warn_of_exact_survey
    from sdr_jpve.radio.sigmf_writing import Recorder

    named = sources[0] if len(sources) == 1 else sources
    with ExitStack() as viewing:  # the page outlasts the files and the radio
        with ExitStack() as stack:
            keep, page = stack.enter_context, None
            fix_writer = keep(open_fix_writer(out, setup))
            saved = keep(open_measurement_writer(measurements, setup)) if measurements else None
            grid_recorder = keep(GridRecorder(grids, setup, overwrite=overwrite)) if grids else None
            source = keep(closing(open_any_source(named, setup, hints)))
            receiver = Receiver(setup, source, duration_s=duration, smooth=smooth)
            if view:
                page = viewing.enter_context(running.open_view(setup, view_port, truth_of(named)))
            # Open the recorder last, so that no other error can destroy an earlier recording.
            if record:
                recorder = Recorder(record, setup, overwrite, sample_format=record_format)
                receiver.record(keep(closing(recorder)))
            if grid_recorder:
                receiver.record(grid_recorder)
            warn_of_exact_survey(setup, sources[0])
            events = running.drain(receiver, fix_writer, saved, fixes)
            interrupted = running.show(setup, keep(receiver), events, page)
            spare_unless_received(receiver.health(), fix_writer, saved)
        running.conclude(receiver.health(), page, keep_view and not interrupted)
