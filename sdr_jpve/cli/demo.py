"""The `demo` command."""

import sys
from contextlib import ExitStack, closing, nullcontext
from enum import StrEnum
from typing import Annotated, Any, NamedTuple

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError
from sdr_jpve.studies.presets import PRESETS

_SHORT_S, _VIEWED_S = 2.0, 30.0


class Place(StrEnum):
    """Where the demo plays."""

    ROADSIDE = "roadside"
    STREET = "street"
    ROOM = "room"


class _Show(NamedTuple):
    """A set-up of hw_configs, and the changes to its scene for a short run and for `--view`."""

    set_up: str
    words: str
    short: dict[str, Any]
    viewed: dict[str, Any]


# Round and round, so that any duration stays within the walls.
_STROLL = {"position_m": (2.0, 0.5, 1.0), "velocity_mps": (0.0, -0.5, 0.0), "turn_radps": 0.4}
# Past the panel on a gentle bend.
_DRIVE = {
    "position_m": (-50.0, 15.0, -15.0),
    "velocity_mps": (2.2, 3.0, 0.0),
    "acceleration_mps2": (0.0, -0.18, 0.0),
}
_SHOWS = {
    Place.ROADSIDE: _Show("loopback", "roadside at 28 GHz", {}, _DRIVE),
    Place.STREET: _Show("street", "street at 28 GHz", {}, {"velocity_mps": (0.8, 0.0, 0.0)}),
    Place.ROOM: _Show("usrp_b210", "room at 5.5 GHz", _STROLL, _STROLL),
}


def demo(
    place: Annotated[
        Place, typer.Option(help="The roadside is free space; the others have multipath.")
    ] = Place.ROADSIDE,
    view: Annotated[
        bool, typer.Option("--view", help="Show a longer run, in real time, on a live page.")
    ] = False,
    survey: Annotated[
        bool,
        typer.Option("--survey", help="Show a room's errors before `survey`, and after."),
    ] = False,
    keep_view: options.KeepView = False,
    view_port: options.ViewPort = 0,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help=f"Length: {_SHORT_S:g} s, or {_VIEWED_S:g} with --view."),
    ] = None,
) -> None:
    """Receive a simulated scene over ZeroMQ, beside the truth."""
    view = view or keep_view
    if duration is None:
        duration = _VIEWED_S if view else _SHORT_S
    if not 0 < duration <= 3600:
        raise InputError(f"--duration must be between 0 and 3600 seconds, not {duration}")
    if survey:
        if view or place is Place.STREET:
            raise InputError("--survey plays in the room, and has no --view")
        from sdr_jpve.cli.demo_survey import show_survey

        raise typer.Exit(0 if show_survey(duration, _STROLL) else options.NO_FIX)

    from sdr_jpve.cli import running
    from sdr_jpve.cli.loopback import Loopback
    from sdr_jpve.model.config import load_config
    from sdr_jpve.output.truth_table import open_truth_table
    from sdr_jpve.pipeline import Receiver
    from sdr_jpve.simulation.iq import SimulatedSource
    from sdr_jpve.simulation.scene import load_scene

    show = _SHOWS[place]
    config = load_config(PRESETS / f"{show.set_up}.toml").updated(
        waveform={"frame_period_s": 0.05 if view else 0.2},
        localizer={"mode": "track" if view else "window", "interval_s": 0.2},
        base_station={"position_std_m": 0.0},  # exactly surveyed; --survey shows a tape's errors
        ris={"position_std_m": 0.0, "orientation_std_deg": 0.0},
    )
    scene = load_scene(PRESETS / "scenes" / f"{show.set_up}.toml")
    scene = scene.updated(tape_m=0.0, tape_deg=0.0, **(show.viewed if view else show.short))
    scene = scene.updated(frames=max(round(duration / config.waveform.frame_period_s), 1))
    air = SimulatedSource(config, scene)

    with running.open_view(config, view_port, scene.state) if view else nullcontext() as page:
        with ExitStack() as stack:
            keep = stack.enter_context
            source = keep(closing(Loopback(air, config.radio.sample_rate_hz, paced=view)))
            print(f"Streaming a simulated {show.words} over {source.endpoint}", file=sys.stderr)
            receiver = keep(Receiver(config, source))
            events = running.drain(receiver, keep(open_truth_table(scene.state)))
            interrupted = running.show(config, receiver, events, page)
        running.conclude(receiver.health(), page, keep_view and not interrupted)
