"""Position and velocity from one antenna, one base station and reconfigurable panels.

    IqBlock -> Synchronizer -> PilotGrid -> ChannelEstimator -> Measurement -> locate -> Fix

The names here are the supported interface; the modules behind them may change. Each loads on
first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from sdr_jpve.model.version import __version__ as __version__

_HOMES = {
    "model.config": ["Config", "load_config"],
    "model.errors": ["DeviceError", "InputError", "JpveError"],
    "model.health": ["Health"],
    "model.paths": ["make_measurement"],
    "model.records": ["Fix", "IqBlock", "Measurement", "PilotGrid", "Status"],
    "model.trajectory": ["Trajectory", "read_trajectory"],
    "radio.export": ["transmit"],
    "radio.grid_files.recorder": ["GridRecorder"],
    "radio.panels.driver": ["PanelDriver"],
    "radio.opening": ["open_source"],
    "radio.protocol": ["GridSource", "Source"],
    "radio.sigmf_writing": ["Recorder"],
    "sync": ["Synchronizer"],
    "estimation": ["ChannelEstimator"],
    "estimation.sweep": ["SweepAssembler"],
    "localization": ["locate", "make_localizer"],
    "pipeline": ["Receiver", "receive"],
    "pipeline.methods": ["Estimator", "Localizer"],
    "commissioning.survey.surveying": ["survey"],
    "output.readers": ["read_fixes", "read_measurements"],
    "simulation.scene": ["Scene", "load_scene"],
    "simulation.iq": ["SimulatedSource"],
    "simulation.grid": ["GridSimulator"],
    "studies.evaluation": ["evaluate"],
    "studies.presets": ["preset"],
    "studies.runner": ["study"],
    "studies.true_channel": ["bounds", "panel_response", "true_channel"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from sdr_jpve.commissioning.survey.surveying import survey as survey
    from sdr_jpve.estimation import ChannelEstimator as ChannelEstimator
    from sdr_jpve.estimation.sweep import SweepAssembler as SweepAssembler
    from sdr_jpve.localization import locate as locate
    from sdr_jpve.localization import make_localizer as make_localizer
    from sdr_jpve.model.config import Config as Config
    from sdr_jpve.model.config import load_config as load_config
    from sdr_jpve.model.errors import DeviceError as DeviceError
    from sdr_jpve.model.errors import InputError as InputError
    from sdr_jpve.model.errors import JpveError as JpveError
    from sdr_jpve.model.health import Health as Health
    from sdr_jpve.model.paths import make_measurement as make_measurement
    from sdr_jpve.model.records import Fix as Fix
    from sdr_jpve.model.records import IqBlock as IqBlock
    from sdr_jpve.model.records import Measurement as Measurement
    from sdr_jpve.model.records import PilotGrid as PilotGrid
    from sdr_jpve.model.records import Status as Status
    from sdr_jpve.model.trajectory import Trajectory as Trajectory
    from sdr_jpve.model.trajectory import read_trajectory as read_trajectory
    from sdr_jpve.output.readers import read_fixes as read_fixes
    from sdr_jpve.output.readers import read_measurements as read_measurements
    from sdr_jpve.pipeline import Receiver as Receiver
    from sdr_jpve.pipeline import receive as receive
    from sdr_jpve.pipeline.methods import Estimator as Estimator
    from sdr_jpve.pipeline.methods import Localizer as Localizer
    from sdr_jpve.radio.export import transmit as transmit
    from sdr_jpve.radio.grid_files.recorder import GridRecorder as GridRecorder
    from sdr_jpve.radio.opening import open_source as open_source
    from sdr_jpve.radio.panels.driver import PanelDriver as PanelDriver
    from sdr_jpve.radio.protocol import GridSource as GridSource
    from sdr_jpve.radio.protocol import Source as Source
    from sdr_jpve.radio.sigmf_writing import Recorder as Recorder
    from sdr_jpve.simulation.grid import GridSimulator as GridSimulator
    from sdr_jpve.simulation.iq import SimulatedSource as SimulatedSource
    from sdr_jpve.simulation.scene import Scene as Scene
    from sdr_jpve.simulation.scene import load_scene as load_scene
    from sdr_jpve.studies.evaluation import evaluate as evaluate
    from sdr_jpve.studies.presets import preset as preset
    from sdr_jpve.studies.runner import study as study
    from sdr_jpve.studies.true_channel import bounds as bounds
    from sdr_jpve.studies.true_channel import panel_response as panel_response
    from sdr_jpve.studies.true_channel import true_channel as true_channel
    from sdr_jpve.sync import Synchronizer as Synchronizer


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
