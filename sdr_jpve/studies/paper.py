"""The paper's set-up and scene, and what its model covers."""

from sdr_jpve.model.air.codebook import is_vandermonde
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.physics.observation import PAPER_DRIFT_SIGN, PHYSICAL_DRIFT_SIGN
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.presets import preset

DRIFT_SIGNS = {"physical": PHYSICAL_DRIFT_SIGN, "paper": PAPER_DRIFT_SIGN}
PAPER_CONFIG, PAPER_SCENE = preset("paper")

_SCENE_KEYS_OF_THE_MODEL = {
    *("position_m", "velocity_mps", "clock_bias_s", "clock_ppm", "frames", "runs", "seed"),
    *("snr_db", "noise_figure_db", "transmit_power_dbm"),
    *("ris_gain_db", "ris_power_dbm", "ris_noise_db"),
}


def drift_sign_named(name: str) -> float:
    """The factor of the clock's drift in a rate."""
    if name not in DRIFT_SIGNS:
        raise InputError(f"drift_sign is {' or '.join(map(repr, DRIFT_SIGNS))}, not {name!r}")
    return DRIFT_SIGNS[name]


def is_the_papers_model(config: Config, scene: Scene) -> bool:
    """Whether its algorithms and baselines apply: one ideal panel that scans, plane waves in free
    space, an exact survey and a constant velocity. MI+SC takes the pilots in pairs."""
    ris, localizer = config.ris, config.localizer.model_dump(exclude={"snapshots"})
    survey_errors = config.base_station.position_std_m, ris.position_std_m, ris.orientation_std_deg
    return (
        is_vandermonde(config)
        and config.num_patterns % 2 == 0
        and ris.wavefront == "plane"
        and not (any(survey_errors) or config.calibration)
        and ris.calibration == PAPER_CONFIG.ris.calibration
        and config.radio.shared_reference
        and localizer == PAPER_CONFIG.localizer.model_dump(exclude={"snapshots"})
        and set(scene.model_dump(exclude_defaults=True)) <= _SCENE_KEYS_OF_THE_MODEL
    )
