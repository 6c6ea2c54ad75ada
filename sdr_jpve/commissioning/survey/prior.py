"""What is known of a site before its survey, as a configuration that the localizer can use."""

import math

import numpy as np

from sdr_jpve.commissioning.site_fit import covariance_keys
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import site_covariance
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration

TAPE_M, TAPE_DEG = 0.03, 2.0
# Boards that can be bought have 0.2 m of delay, and bow by a millimetre, or about 0.1 per m.
BOARD_DELAY_M, _BOARD_CURVATURE_PER_M = 0.5, 0.15


def afresh(config: Config) -> Config:
    """Drop an earlier survey, so that no recording counts twice. Lags and clocks are kept."""
    if config.calibration is None:
        return config
    kept = [{"calibration": Calibration(lag_s=ris.calibration.lag_s)} for ris in config.panels]
    return config.model_copy(update={"calibration": None}).updated(ris=kept)


def unstated_errors(config: Config) -> list[str]:
    """The keys that are left at zero, for which `with_prior` assumes a tape's errors."""
    keys = ["base_station.position_std_m"] * (not config.base_station.position_std_m)
    return keys + [
        f"ris.{key}"
        for key in ("position_std_m", "orientation_std_deg")
        if not all(getattr(ris, key) for ris in config.panels)
    ]


def with_prior(
    config: Config, delay_std_m: float = BOARD_DELAY_M, clock_std_m: float | None = None
) -> Config:
    """Add a prior covariance: the stated errors, and a real board's delay and bow.

    A known height is dropped, because the terminal may be at any height during a survey.
    """
    stds = np.sqrt(site_covariance(config).diagonal())
    stds[model.BASE_SHIFT :][:3] = config.base_station.position_std_m or TAPE_M
    for panel, ris in enumerate(config.panels):
        own = stds[model.panel_errors(panel) :]
        own[model.PANEL_SHIFT :][:3] = ris.position_std_m or TAPE_M
        own[model.PANEL_TURN :][:3] = math.radians(ris.orientation_std_deg or TAPE_DEG)
        own[model.PANEL_DELAY], own[model.PANEL_CURVATURE] = delay_std_m, _BOARD_CURVATURE_PER_M
    stds[model.BIAS_ERROR] = clock_std_m or stds[model.BIAS_ERROR]
    # A clock that a panel's calibration holds would override the one that is found.
    cleared = dict.fromkeys(["clock_bias_s", "clock_bias_std_s", "covariance"])
    return config.updated(
        ris=[{"calibration": ris.calibration.model_copy(update=cleared)} for ris in config.panels],
        localizer={"height_m": None},
        calibration=covariance_keys(np.diag(stds**2)),
    )
