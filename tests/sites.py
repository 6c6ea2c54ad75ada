"""The two sites that tests start from. Change keys with `.updated(table={...})`."""

from pathlib import Path

from sdr_jpve.model.config import load_config
from sdr_jpve.simulation.scene import load_scene

ROOT = Path(__file__).parents[1]


def exactly_surveyed(name):
    """A set-up of hw_configs/ and its scene, without the tape's errors, which would hide others."""
    config = load_config(ROOT / "hw_configs" / f"{name}.toml")
    scene = load_scene(ROOT / "hw_configs" / "scenes" / f"{name}.toml")
    ris = [{"position_std_m": 0.0, "orientation_std_deg": 0.0}] * len(config.panels)
    exact = config.updated(base_station={"position_std_m": 0.0}, ris=ris)
    return exact, scene.updated(tape_m=0.0, tape_deg=0.0)


ROADSIDE = load_config(ROOT / "hw_configs" / "loopback.toml").updated(
    localizer={"clock_wander": 0.0}
)

# A passive one-bit panel on the wall of a room.
ROOM = ROADSIDE.updated(
    radio={"carrier_hz": 5.5e9},
    waveform={"pilot_subcarriers": 160, "pilot_symbols": (16, 16)},
    base_station={"position_m": (1.2, -0.8, 1.3)},
    ris={
        "position_m": (0.0, 0.0, 1.5),
        "normal": (1.0, 0.0, 0.0),
        "x_axis": (0.0, 1.0, 0.0),
        "elements": (16, 16),
        "spacing_m": (0.020, 0.013),
        "phase_bits": 1,
    },
)

# With a second such panel on the next wall.
_SIDE = {"position_m": (2.6, -3.05, 1.6), "normal": (0.0, 1.0, 0.0), "x_axis": (-1.0, 0.0, 0.0)}
ROOM_OF_TWO = ROOM.updated(
    ris=[{"name": "front"}, ROOM.ris.model_dump() | _SIDE | {"name": "side"}]
)
# The `room` of a scene for either.
WALLS = {"from_m": (-0.05, -3.1, 0.0), "to_m": (6.0, 3.9, 3.0), "thickness_m": 0.15}
