"""The `demo` command."""

import sys
from contextlib import ExitStack, closing
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.cli.presets import PRESETS
from sdr_jpve.model.errors import InputError

_SHORT_S, _DRIVE_S = 2.0, 30.0
# A car that drives past the panel on a gentle bend.
_DRIVE = {
    "position_m": (-50.0, 15.0, -15.0),
    "velocity_mps": (2.2, 3.0, 0.0),
    "acceleration_mps2": (0.0, -0.18, 0.0),
}


def demo(
    view: Annotated[
        bool, typer.Option("--view", help="Show a longer drive, in real time, on a live page.")
    ] = False,
    view_port: options.ViewPort = 0,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help=f"Length: {_SHORT_S:g} s, or {_DRIVE_S:g} with --view."),
    ] = None,
) -> None:
    """Receive a simulated scene over ZeroMQ, beside the truth."""
    from sdr_jpve.cli import running
    from sdr_jpve.cli.loopback import Loopback
    from sdr_jpve.model.config import load_config
    from sdr_jpve.output.terminal import open_truth_table
    from sdr_jpve.pipeline import Receiver
    from sdr_jpve.simulation.iq import SimulatedSource
    from sdr_jpve.simulation.scene import DEFAULT_SCENE

    config, scene = load_config(PRESETS / "loopback.toml"), DEFAULT_SCENE
    if view:
        config = config.updated(
            waveform={"frame_period_s": 0.05},
            localizer={"mode": "track", "interval_s": 0.2, "acceleration_mps2": 0.3},
        )
        scene = scene.updated(**_DRIVE)
    if duration is None:
        duration = _DRIVE_S if view else _SHORT_S
    if not 0 < duration <= 3600:
        raise InputError(f"--duration must be between 0 and 3600 seconds, not {duration}")
    scene = scene.updated(frames=max(round(duration / config.waveform.frame_period_s), 1))
    air = SimulatedSource(config, scene)

    with ExitStack() as stack:
        keep = stack.enter_context
        page = keep(running.open_view(config, view_port, scene.state)) if view else None
        source = keep(closing(Loopback(air, config.radio.sample_rate_hz, paced=view)))
        print(f"Streaming a simulated roadside at 28 GHz over {source.endpoint}", file=sys.stderr)
        receiver = keep(Receiver(config, source))
        events = running.drain(receiver, keep(open_truth_table(scene.state)))
        running.show(config, receiver, events, page)
    running.exit_unless_fixed(receiver.health())
