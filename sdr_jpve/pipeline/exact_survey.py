"""A warning for a run with a real radio whose configuration states no survey error."""

import logging

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.measurement_model import HEIGHT_ERROR
from sdr_jpve.model.config import Config
from sdr_jpve.radio.opening import RADIOS, split_scheme

_log = logging.getLogger(__name__)


def warn_of_exact_survey(config: Config, source: str) -> None:
    """Log a warning if `source` names a radio, and no anchor has a stated error."""
    on_a_radio = split_scheme(source)[0] in RADIOS
    if on_a_radio and not Assumptions.from_config(config).site_root[:HEIGHT_ERROR].any():
        _log.warning(
            "the survey is taken as exact, so fixes will report too small an error; after a tape "
            "measure, set position_std_m = 0.03 in [base_station] and [ris], and "
            "ris.orientation_std_deg = 2"
        )
