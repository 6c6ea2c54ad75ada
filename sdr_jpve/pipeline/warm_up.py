"""Loading every kernel before a live source starts, so that it loses nothing meanwhile."""

from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization import make_localizer
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.sync import Synchronizer


def warm_up(config: Config, estimator: ChannelEstimator) -> None:
    """Receive the base station's own first frame, of which the estimator keeps only its tables."""
    synchronizer = Synchronizer(config)
    (block,) = Waveform(config).blocks(1)
    if config.radio.mirrored:
        block.samples.imag *= -1
    for grid in synchronizer.feed(block) + synchronizer.flush():
        if config.stepped:  # a sweep with the same column for every pattern
            grid = PilotGrid(grid.values[:, :1].repeat(config.num_patterns, 1), coherent=False)
        estimator.measure(grid)
    estimator.load_kernels()
    estimator.reset()
    make_localizer(config).load_kernels()
