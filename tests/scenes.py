"""Short ways from a scene to what the receiver makes of it."""

import numpy as np
from scipy.spatial.transform import Rotation

from sdr_jpve import ChannelEstimator, IqBlock, SimulatedSource, Synchronizer, locate
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.records import WALK, Measurement, Status, Timebase
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE

BACK_TO_BACK = ROADSIDE.updated(waveform={"frame_period_s": 1e-3})
SLOW_CAR = DEFAULT_SCENE.updated(velocity_mps=(-8.0, 6.0, 0.0))
# About what a roadside frame gives at 15 dB.
SPREADS = np.array([0.02, 0.01, 0.03, 0.04, 3e-4, 3e-4, 0.05, 100.0])


def samples_of(config, scene):
    return np.concatenate([block.samples for block in SimulatedSource(config, scene)])


def synchronize(config, blocks):
    """The grids, and the synchronizer that cut them. `blocks` may be one array."""
    synchronizer = Synchronizer(config)
    blocks = [IqBlock(blocks, 0)] if isinstance(blocks, np.ndarray) else blocks
    grids = [grid for block in blocks for grid in synchronizer.feed(block)]
    return grids + synchronizer.flush(), synchronizer


def measure(config, scene, run=0):
    grids, _ = synchronize(config, SimulatedSource(config, scene, run))
    return list(map(ChannelEstimator(config).measure, grids))


def fixes_of(config, scene, run=0):
    return list(locate(config, measure(config, scene, run)))


def normalized_errors(fix, scene):
    """Position and velocity error, each over the spread that the fix claims."""
    truth = scene.state(fix.time_s)
    return (
        np.linalg.norm(fix.position_m - truth[:3]) / np.linalg.norm(fix.position_std_m),
        np.linalg.norm(fix.velocity_mps - truth[3:6]) / np.linalg.norm(fix.velocity_std_mps),
    )


def made_up(config, state, frame, rng=None, spreads=SPREADS, epoch=0):
    """The measurement of a state, with Gaussian errors if there is a generator."""
    values = Assumptions.from_config(config).observe(state)[0]
    values += 0 if rng is None else rng.normal(0, spreads)
    variances = spreads**2
    if config.radio.shared_reference:
        values[WALK], variances[WALK] = np.nan, 0
    time_s = frame * config.waveform.frame_period_s
    return Measurement(Status.OK, frame, time_s, values, np.diag(variances), Timebase(epoch=epoch))


def made_up_run(config, scene, frames, rng=None):
    period_s = config.waveform.frame_period_s
    wavelength_m = config.layout.wavelength_m
    return [made_up(config, scene.state(n * period_s, wavelength_m), n, rng) for n in range(frames)]


def taped(config, rng=None, tape_m=0.03, tape_deg=2.0, stated=True):
    """The configuration with a tape's errors stated; and with a generator, made as well."""

    def shifted(position_m):
        return (position_m + (rng.normal(0, tape_m, 3) if rng else np.zeros(3))).tolist()

    panels = []
    for ris in config.panels:
        turn = Rotation.from_rotvec(rng.normal(0, tape_deg, 3) if rng else [0, 0, 0], degrees=True)
        normal, x_axis = turn.apply([ris.normal, ris.x_axis]).tolist()
        errors = {"position_std_m": tape_m * stated, "orientation_std_deg": tape_deg * stated}
        pose = {"position_m": shifted(ris.position_m), "normal": normal, "x_axis": x_axis}
        panels.append(pose | errors)
    base = {
        "position_m": shifted(config.base_station.position_m),
        "position_std_m": tape_m * stated,
    }
    return config.updated(ris=panels, base_station=base)


def wander_of(config):
    """(9,) each state entry's random walk per second, where the configuration tells them."""
    keys, wander = config.localizer, np.zeros(9)
    wander[3:6], wander[7] = keys.acceleration_mps2**2, (keys.clock_wander * 299_792_458) ** 2
    wander[8] = 0.0 if config.radio.shared_reference else wander[7]
    return wander


def numerical_jacobian(function, point, steps):
    """Central differences, with the derivative's axis last."""
    shifts = np.eye(len(point)) * steps
    columns = [(function(point + s) - function(point - s)) / (2 * s.sum()) for s in shifts]
    return np.stack(columns, axis=-1)
