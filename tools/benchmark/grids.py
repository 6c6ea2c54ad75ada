"""What one grid costs the estimator and the localizer."""

import time
from pathlib import Path

import numpy as np

import sdr_jpve as jpve
from sdr_jpve.model.records import DIRECT_RANGE, DIRECTION_Y, PANEL_RANGE
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tools import tensor_twin
from tools.benchmark.cases import WINDOW, in_free_space
from tools.benchmark.timing import Result, best_s, table

_MORE_SYMBOLS = "G, 64 to 640"


def panels(_: Path) -> list[Result]:
    """A frame of 160 x 256 pilots in free space, from its grid to its fix."""
    costs = {count: _frame_costs(count) for count in (1, 2, 4, 8)}
    table(
        ("Panels", "ms from nothing", "ms while tracking", "Good fixes"),
        *(
            (count, f"{first_s * 1e3:.1f}", f"{later_s * 1e3:.2f}", good)
            for count, (first_s, later_s, good) in costs.items()
        ),
    )
    return [
        Result("A frame with eight panels, from nothing, times one", costs[8][0] / costs[1][0], 12),
        Result("The same while tracking", costs[8][1] / costs[1][1], 12),
    ]


def _frame_costs(panels: int) -> tuple[float, float, str]:
    """The time of a first frame, the mean time of the last half, and how many of those are good."""
    _, config, scene = in_free_space(panels)
    synchronizer, estimator = jpve.Synchronizer(config), jpve.ChannelEstimator(config)
    blocks = jpve.SimulatedSource(config, scene)
    grids = [grid for block in blocks for grid in synchronizer.feed(block)]
    half, runs = len(grids) // 2, []
    for _ in range(4):
        estimator.reset()
        localizer, times_s, fixes = jpve.make_localizer(config), [], []
        for grid in grids:
            began_s = time.thread_time()
            fixes.append(localizer.update(estimator.measure(grid)))
            times_s.append(time.thread_time() - began_s)
        runs.append(times_s)
    best = np.min(runs, axis=0)
    good = sum(bool(fix and fix.good) for fix in fixes[half:])
    return best[0], best[half:].mean(), f"{good} of {len(grids) - half}"


def search(_: Path, trials: int = 200) -> list[Result]:
    """Algorithm 1, the matched search and the twin on TensorLy, on the same ideal grids."""
    config = WINDOW.updated(estimator={"method": "tensor"}, ris={"wavefront": "plane"})
    simulator, rng = jpve.GridSimulator(config, DEFAULT_SCENE, frames=[0]), np.random.default_rng(0)
    grids = [simulator.draw(rng)[0] for _ in range(trials)]
    ours = jpve.ChannelEstimator(config)
    matched = jpve.ChannelEstimator(config.updated(estimator={"method": "search"}))
    truth = ours.measure(simulator.clean[0]).values
    rows = [("Estimator", "ms per grid", "Speed", "d1, mm", "d2, mm", "Direction y, 1e-3")]
    times_s = []
    for name, estimate in (
        ("TensorLy and scipy", lambda g: ours.interpret(g, tensor_twin.estimate(config, g.values))),
        ("**Algorithm 1**", lambda grid: ours.measure(grid).values),
        ("Matched search, from nothing", lambda grid: matched.measure(grid).values),
    ):
        rms = np.sqrt(np.mean([(estimate(grid) - truth) ** 2 for grid in grids], axis=0))
        time_s = best_s(lambda estimate=estimate: [estimate(grid) for grid in grids[:20]]) / 20
        times_s.append(time_s)
        errors = (f"{1e3 * rms[entry]:.3g}" for entry in (DIRECT_RANGE, PANEL_RANGE, DIRECTION_Y))
        rows.append((name, f"{time_s * 1e3:.2f}", f"{times_s[0] / time_s:.1f}", *errors))
    table(*rows)
    _, algorithm_s, search_s = times_s
    return [Result("Matched search from nothing, times Algorithm 1", search_s / algorithm_s, 4, 2)]


def growth(_: Path) -> list[Result]:
    """What ten times as much of each size costs."""

    def measure_s(config: jpve.Config) -> float:
        grid = jpve.GridSimulator(config, DEFAULT_SCENE).draw(np.random.default_rng(0))[0]
        estimator = jpve.ChannelEstimator(config)
        return best_s(lambda: estimator.measure(grid))

    def window_s(snapshots: int) -> float:
        config = WINDOW.updated(
            waveform={"frame_period_s": 0.02}, localizer={"snapshots": snapshots}
        )
        simulator = jpve.GridSimulator(config, DEFAULT_SCENE.updated(frames=snapshots))
        measured = list(
            map(jpve.ChannelEstimator(config).measure, simulator.draw(np.random.default_rng(0)))
        )
        return best_s(lambda: list(jpve.locate(config, measured)))

    larger = {
        "K, 200 to 2000": {"waveform": {"fft_size": 2048, "pilot_subcarriers": 2000}},
        _MORE_SYMBOLS: {"waveform": {"pilot_symbols": (20, 32)}},
        "Elements, 225 to 2250": {"ris": {"elements": (45, 50)}},
    }
    bases = [WINDOW.updated(estimator={"method": method}) for method in ("search", "tensor")]
    ratios = {
        name: [measure_s(base.updated(**change)) / measure_s(base) for base in bases]
        for name, change in larger.items()
    }
    table(
        ("Ten times", "Matched search", "Algorithm 1"),
        *((name, *(f"{ratio:.1f}" for ratio in pair)) for name, pair in ratios.items()),
    )
    short_s, long_s = window_s(3), window_s(30)
    print(
        f"A window of 3 takes {short_s * 1e3:.1f} ms, "
        f"and one of 30 {long_s / short_s:.1f} times that.\n"
    )
    return [
        Result(
            "The matched search's growth with ten times the symbols",
            ratios[_MORE_SYMBOLS][0],
            15,
            10,
        )
    ]
