"""The configuration, and the sizes and geometry that follow from it."""

from sdr_jpve.model.config.keys import (
    BUILT_IN_CODEBOOKS,
    MAX_SCHEDULE_PHASES,
    Config,
    GeodeticConfig,
    RisConfig,
)
from sdr_jpve.model.config.loading import load_config, read_settings

__all__ = [
    "BUILT_IN_CODEBOOKS",
    "MAX_SCHEDULE_PHASES",
    "Config",
    "GeodeticConfig",
    "RisConfig",
    "load_config",
    "read_settings",
]
