"""The paper's set-up and scene."""

import math

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.model.physics.observation import PAPER_DRIFT_SIGN, PHYSICAL_DRIFT_SIGN
from sdr_jpve.simulation.scene import DEFAULT_SCENE

DRIFT_SIGNS = {"physical": PHYSICAL_DRIFT_SIGN, "paper": PAPER_DRIFT_SIGN}

_CARRIER_HZ = 28e9

PAPER_CONFIG = Config.model_validate(
    {
        "radio": {"carrier_hz": _CARRIER_HZ, "sample_rate_hz": 240e6},
        "waveform": {
            "fft_size": 2048,
            "cyclic_prefix": 0,
            "pilot_subcarriers": 200,
            "pilot_symbols": (8, 8),
            "frame_period_s": 0.2,
        },
        "base_station": {"position_m": (30.0, 30.0, 0.0)},
        "ris": {
            "position_m": (0.0, 0.0, 0.0),
            "normal": (0.0, 0.0, -1.0),
            "x_axis": (1.0, 0.0, 0.0),
            "elements": (15, 15),
            "spacing_m": (0.2 * SPEED_OF_LIGHT_MPS / _CARRIER_HZ,) * 2,
            "wavefront": "plane",
        },
        "estimator": {"method": "tensor"},
        "localizer": {"snapshots": 3, "clock_wander": 0.0},
    }
)

# 20 dBm at the base station and at the panel amplify by 3320, if the panel's noise is negligible.
PAPER_SCENE = DEFAULT_SCENE.updated(ris_gain_db=20 * math.log10(3320), ris_noise_db=0.0)
