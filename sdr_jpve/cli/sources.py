"""Opening what `--from` names. Only here does a receiver meet the simulator."""

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.protocol import Source

_SIMULATED = "sim:"


def open_any_source(
    spec: str, config: Config, sample_format: str | None, rate_hz: float | None
) -> Source:
    """`sim:SCENE`, or anything that `open_source` takes."""
    if not spec.startswith(_SIMULATED):
        return open_source(spec, config, sample_format=sample_format, rate_hz=rate_hz)
    from sdr_jpve.simulation.iq import SimulatedSource
    from sdr_jpve.simulation.scene import load_scene

    if spec == _SIMULATED:
        raise InputError("sim: needs a scene, as in sim:scene.toml; `init --scene` writes one")
    if sample_format or rate_hz:
        raise InputError("--format and --rate describe a file or a ZeroMQ stream, not a scene")
    return SimulatedSource(config, load_scene(spec.removeprefix(_SIMULATED)))
