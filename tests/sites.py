"""The two sites that tests start from. Change keys with `.updated(table={...})`."""

from pathlib import Path

from sdr_jpve.model.config import load_config

ROOT = Path(__file__).parents[1]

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
