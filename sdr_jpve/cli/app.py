"""The commands, and how their errors end."""

import ctypes
import gc
import io
import logging
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from sdr_jpve.cli import (
    bounds,
    calibrate,
    demo,
    doctor,
    evaluate,
    init,
    locate,
    plot,
    receive,
    send,
    study,
    survey,
)
from sdr_jpve.cli.interrupts import unwinding_on_signals
from sdr_jpve.model.errors import InputError, JpveError
from sdr_jpve.model.version import __version__

BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_GIL_WAIT_S = 2e-4
_MALLOC_BYTES = {-1: 64 << 20, -3: 32 << 20}  # glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
_LESS_MEMORY = (
    "Close other programs, or use a shorter recording or fewer ris.elements, patterns or "
    "waveform.pilot_subcarriers"
)
_PLACES = {"--from", "--grids", "--out", "--record", "--to"}


class _Command(TyperCommand):
    """Refuses a second source or target where only one is used, instead of dropping the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = [argument.partition("=")[0] for argument in args]
        for parameter in self.params:
            for flag in _PLACES.intersection(parameter.opts):
                if flags.count(flag) > 1 and not parameter.multiple:
                    raise InputError(f"{self.name} takes one {flag}, not {flags.count(flag)}")
        return super().parse_args(ctx, args)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo.demo,
    init.init,
    receive.receive,
    send.transmit,
    send.codebook,
    send.simulate,
    locate.locate,
    plot.plot,
    evaluate.evaluate,
    doctor.doctor,
    survey.survey,
    calibrate.calibrate,
    bounds.bounds,
    study.study,
):
    app.command(cls=_Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Position and velocity from one antenna, one base station and reconfigurable panels.

    Results go to standard output or --out, and messages to standard error. Exit 0: at least one
    good fix. Exit 1: none, with the reason. Exit 2: bad input or a device fault.
    """


def main() -> None:
    """The `sdr-jpve` command."""
    # Our matrices are small, and idle BLAS threads would spin on the cores that we need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="sdr-jpve: %(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that its encoding lacks
    tune_interpreter()
    try:
        with unwinding_on_signals():
            run(sys.argv[1:])
    finally:
        gc.freeze()


def tune_interpreter() -> None:
    """Settings of the whole process, which a library must leave to its program."""
    # Loading numba and scipy makes many objects and no garbage. Collecting among them, as they
    # come and again at exit, would take a third of the time of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # The reader and sync need the GIL briefly and often, and by default would wait 5 ms each time.
    sys.setswitchinterval(_GIL_WAIT_S)
    # Memory that a block or a grid frees would go back to the system, to be cleared for the next.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting, size in _MALLOC_BYTES.items():
            mallopt(setting, size)


def run(arguments: list[str]) -> None:
    """Run a command, and exit with its code."""
    try:
        app(arguments, prog_name="sdr-jpve")
    except (JpveError, OSError) as error:
        message = str(error)
    except MemoryError as error:
        # numpy's error says how much was asked for, and Python's own says nothing.
        detail = f" ({error})" if str(error) else ""
        message = f"out of memory{detail}. {_LESS_MEMORY}"
    else:
        return
    print(f"sdr-jpve: error: {message}", file=sys.stderr)
    sys.exit(BAD_INPUT)
