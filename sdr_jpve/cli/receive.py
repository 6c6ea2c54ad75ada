"""The `receive` command."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError


def receive(
    config: options.ConfigFile,
    source: Annotated[
        str,
        typer.Option(
            "--from",
            metavar="SOURCE",
            help=f"{options.SOURCE_HELP} Or a folder of recordings: --out and --measurements are "
            "then folders too.",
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
    overwrite: options.Overwrite = False,
    fixes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N good fixes.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop after S seconds of the source.")
    ] = None,
    sample_format: options.SampleFormat = None,
    rate: options.Rate = None,
    smooth: options.Smooth = False,
    view: options.View = False,
    view_port: options.ViewPort = 0,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="A Dask scheduler to share a folder's recordings out."
        ),
    ] = None,
) -> None:
    """Turn samples into fixes of position and velocity."""
    from sdr_jpve.model.config import load_config

    setup, out = load_config(config), out or ["-"]
    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be a positive number of seconds, not {duration}")
    options.require_distinct(
        {
            "CONFIG": config,
            "ris.codebook": setup.ris.codebook,
            "--out": out,
            "--measurements": measurements,
        }
    )
    if source and Path(source).is_dir():
        from sdr_jpve.cli.folder import Job, receive_folder

        several = len(out) > 1 or len(measurements or []) > 1
        if (
            record
            or view
            or several
            or out[0] == "-"
            or out[0].lower().endswith((".jsonl", ".csv"))
        ):
            raise InputError(
                "with a folder, give one --out FOLDER, and neither --record nor --view"
            )
        job = Job(setup, sample_format, rate, fixes, duration, smooth)
        saved_in = Path(measurements[0]) if measurements else None
        receive_folder(job, Path(source), Path(out[0]), saved_in, scheduler)
        return
    if scheduler:
        raise InputError("--scheduler shares out a folder of recordings, and --from is not one")

    from sdr_jpve.cli import running
    from sdr_jpve.cli.sources import open_any_source
    from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer
    from sdr_jpve.pipeline import Receiver
    from sdr_jpve.radio.file_names import DATA, companion, extension
    from sdr_jpve.radio.sigmf_writing import PAIR_EXTENSIONS, Recorder

    if record and extension(Path(source)) in PAIR_EXTENSIONS:
        options.require_distinct(
            {"--from": companion(Path(source), DATA), "--record": companion(record, DATA)}
        )
    with ExitStack() as stack:
        keep = stack.enter_context
        fix_writer = keep(open_fix_writer(out, setup))
        saved = keep(open_measurement_writer(measurements, setup)) if measurements else None
        page = keep(running.open_view(setup, view_port)) if view else None
        samples = keep(closing(open_any_source(source, setup, sample_format, rate)))
        receiver = Receiver(setup, samples, duration_s=duration, smooth=smooth)
        # Last, so that no other mistake can cost an earlier recording.
        if record:
            recorder = Recorder(record, setup, overwrite, sample_format=record_format)
            receiver.record(keep(closing(recorder)))
        running.show(setup, keep(receiver), running.drain(receiver, fix_writer, saved, fixes), page)
    running.exit_unless_fixed(receiver.health())
