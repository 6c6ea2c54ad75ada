"""The folder of the set-ups that the demos use."""

from sdr_jpve.studies.presets import PRESETS

__all__ = ["PRESETS"]
