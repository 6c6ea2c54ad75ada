"""Opening what `--from` names. Only here does a receiver meet the simulator."""

from dataclasses import asdict

from sdr_jpve.cli.files import SIMULATED
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.output.overlays import Truth
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.protocol import GridSource, Source
from sdr_jpve.radio.readers.contents import Hints


def open_any_source(spec: str | list[str], config: Config, hints: Hints) -> Source | GridSource:
    """`sim:SCENE`, or anything that `open_source` takes."""
    if not isinstance(spec, str) or not spec.startswith(SIMULATED):
        return open_source(spec, config, **asdict(hints))
    from sdr_jpve.simulation.iq import SimulatedSource
    from sdr_jpve.simulation.scene import load_scene

    if spec == SIMULATED:
        raise InputError("sim: needs a scene, as in sim:scene.toml; `init --scene` writes one")
    hints.refuse("a scene")
    return SimulatedSource(config, load_scene(spec.removeprefix(SIMULATED)))


def truth_of(spec: str | list[str]) -> Truth | None:
    """The true states of `sim:SCENE`, for display; None for any other source."""
    if not isinstance(spec, str) or not spec.startswith(SIMULATED):
        return None
    from sdr_jpve.simulation.scene import load_scene

    return load_scene(spec.removeprefix(SIMULATED)).state
