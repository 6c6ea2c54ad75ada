"""How fast the receiver is, as ratios within one run.

    python -m tools.benchmark [--stream-s 600]

Times are the best of a few repeats, with warm caches. Run it on an idle machine.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import fft

import sdr_jpve as jpve
from sdr_jpve.model.records import DIRECT_RANGE, DIRECTION_Y, PANEL_RANGE
from sdr_jpve.output.writers import open_fix_writer
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tools import tensor_twin

ROOT = Path(__file__).parents[1]
PRESET = ROOT / "hw_configs" / "loopback.toml"
WINDOW = jpve.load_config(PRESET)
TRACK = WINDOW.updated(
    waveform={"frame_period_s": 1e-3}, localizer={"mode": "track", "acceleration_mps2": 0.1}
)
FRAMES = 1100
SCENE = DEFAULT_SCENE.updated(frames=FRAMES, layout="continuous")
RATE_HZ = TRACK.radio.sample_rate_hz
BLOCK = 1 << 18

_SENDER = """
import sys, numpy, zmq
socket = zmq.Context().socket(zmq.PUSH)
socket.sndhwm = 32
samples = numpy.fromfile(sys.argv[1], numpy.complex64)
print(socket.bind_to_random_port("tcp://127.0.0.1"), flush=True)
for start in range(0, len(samples), 1 << 15):
    socket.send(samples[start : start + (1 << 15)], copy=False)
sys.stdin.read()
"""


class PacedSource:
    """Samples from memory in blocks of `size`, each when a radio would deliver it."""

    can_wait, total_samples = True, None

    def __init__(self, samples: np.ndarray, size: int) -> None:
        self.faults: dict[str, int] = {}
        self.delivered_s: list[float] = []
        self._samples, self._size = samples, size

    def __iter__(self) -> Iterator[jpve.IqBlock]:
        began_s = time.perf_counter()
        for start in range(0, len(self._samples), self._size):
            time.sleep(max(began_s + (start + self._size) / RATE_HZ - time.perf_counter(), 0))
            self.delivered_s.append(time.perf_counter())
            yield jpve.IqBlock(self._samples[start : start + self._size], start)

    def close(self) -> None:
        """Nothing is held open."""


def best_s(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest time that `work` takes."""
    times_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return min(times_s)


def table(*rows: tuple[object, ...]) -> None:
    """Print a Markdown table whose first row is its heading."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    print(
        lines[0], "|---" + "|--:" * (len(rows[0]) - 1) + "|", *lines[1:], "", sep="\n", flush=True
    )


def plain_fft(samples: np.ndarray) -> None:
    """The yardstick: every sample through single-precision 256-point FFTs, on one thread."""
    rows = samples[: len(samples) // 256 * 256].reshape(-1, 256)
    for start in range(0, len(rows), BLOCK // 256):
        fft.fft(rows[start : start + BLOCK // 256], workers=1)


def time_receiver(receiver: jpve.Receiver) -> tuple[float, jpve.Health]:
    """From a source's first sample to the last fix written."""
    with receiver, open_fix_writer(os.devnull, TRACK) as writer:
        began_s = time.perf_counter()
        for event in receiver:
            if isinstance(event, jpve.Fix):
                writer.write(event)
        return time.perf_counter() - began_s, receiver.health()


def receive_file(recording: Path) -> tuple[float, jpve.Health]:
    """`time_receiver` on a file."""
    return time_receiver(jpve.Receiver(TRACK, jpve.open_source(recording, TRACK)))


def receive_over_zeromq(recording: Path) -> tuple[float, jpve.Health]:
    """`time_receiver` on a sender in another process."""
    command = [sys.executable, "-c", _SENDER, recording]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sender:
        source = jpve.open_source(f"zmq-pull:{int(sender.stdout.readline())}", TRACK)
        source.total_samples = recording.stat().st_size // 8
        receiver = jpve.Receiver(TRACK, source, duration_s=source.total_samples / RATE_HZ - 1e-9)
        return time_receiver(receiver)


def chain(samples: np.ndarray, folder: Path) -> None:
    """The whole receiver and each stage, beside the plain FFT."""
    signal, noise = folder / "signal.cf32", folder / "noise.cf32"
    samples.tofile(signal)
    np.random.default_rng(0).standard_normal(2 * len(samples), np.float32).tofile(noise)
    rows = [("Work on 1.1 s of signal", "µs per frame", "Times the FFT", "Frames measured")]

    def add(name: str, time_s: float, measured: object = "") -> None:
        rows.append((name, f"{time_s / FRAMES * 1e6:.0f}", f"{time_s / fft_s:.1f}", measured))

    fft_s = best_s(lambda: plain_fft(samples), 9)
    add("Plain `scipy.fft`", fft_s)
    for name, run in (
        ("**File to fixes**", lambda: receive_file(signal)),
        ("ZeroMQ to fixes", lambda: receive_over_zeromq(signal)),
        ("Noise alone, searching", lambda: receive_file(noise)),
    ):
        time_s, health = min((run() for _ in range(9)), key=lambda outcome: outcome[0])
        add(name, time_s, health.measurements)

    def synchronize() -> Iterator[jpve.PilotGrid]:
        synchronizer = jpve.Synchronizer(TRACK)
        for start in range(0, len(samples), BLOCK):
            yield from synchronizer.feed(jpve.IqBlock(samples[start : start + BLOCK], start))

    def write() -> None:
        with open_fix_writer(os.devnull, TRACK) as writer:
            for fix in fixes:
                writer.write(fix)

    grids, estimator = list(synchronize()), jpve.ChannelEstimator(TRACK)
    measurements = list(map(estimator.measure, grids))
    fixes = list(jpve.locate(TRACK, measurements))
    add("Stage: read", best_s(lambda: sum(1 for _ in jpve.open_source(signal, TRACK))))
    add("Stage: sync", best_s(lambda: sum(1 for _ in synchronize())))
    add("Stage: estimate", best_s(lambda: list(map(estimator.measure, grids))))
    add("Stage: track", best_s(lambda: list(jpve.locate(TRACK, measurements))))
    add("Stage: write", best_s(write))
    table(*rows)

    late = [fix for fix in fixes if fix.time_s > 0.5]
    errors = [np.r_[f.position_m, f.velocity_mps] - SCENE.state(f.time_s)[:6] for f in late]
    position_m, velocity_mps = np.sqrt(np.square(errors).mean(0).reshape(2, 3).sum(1))
    print(f"Tracking error after 0.5 s: {position_m:.3f} m and {velocity_mps:.3f} m/s RMS.\n")


def algorithm_1(trials: int = 200) -> None:
    """Ours beside the same steps on TensorLy and scipy, on the same ideal grids."""
    config = WINDOW.updated(estimator={"method": "tensor"}, ris={"wavefront": "plane"})
    simulator, rng = jpve.GridSimulator(config, DEFAULT_SCENE, frames=[0]), np.random.default_rng(0)
    grids = [simulator.draw(rng)[0] for _ in range(trials)]
    ours = jpve.ChannelEstimator(config)
    search = jpve.ChannelEstimator(config.updated(estimator={"method": "search"}))
    truth = ours.measure(simulator.clean[0]).values
    rows, twin_s = (
        [("Estimator", "ms per grid", "Speed", "d1, mm", "d2, mm", "Direction y, 1e-3")],
        None,
    )
    for name, estimate in (
        ("TensorLy and scipy", lambda g: ours.interpret(g, tensor_twin.estimate(config, g.values))),
        ("**Algorithm 1**", lambda grid: ours.measure(grid).values),
        ("Matched search, from nothing", lambda grid: search.measure(grid).values),
    ):
        rms = np.sqrt(np.mean([(estimate(grid) - truth) ** 2 for grid in grids], axis=0))
        time_s = best_s(lambda estimate=estimate: [estimate(grid) for grid in grids[:20]]) / 20
        twin_s = twin_s or time_s
        errors = (f"{1e3 * rms[entry]:.3g}" for entry in (DIRECT_RANGE, PANEL_RANGE, DIRECTION_Y))
        rows.append((name, f"{time_s * 1e3:.2f}", f"{twin_s / time_s:.1f}", *errors))
    table(*rows)


def latency(samples: np.ndarray) -> None:
    """From the delivery of the block that holds a frame's last sample to its fix."""
    size = round(TRACK.layout.period_samples)
    synchronizer = jpve.Synchronizer(TRACK)
    first = synchronizer.feed(jpve.IqBlock(samples[: 4 * size], 0))[0].reception.start_index
    # Cut so that each block ends just after a frame does.
    source = PacedSource(samples[first + TRACK.layout.frame_samples + 64 :], size)
    waits_s = [
        time.perf_counter() - source.delivered_s[fix.frame - 1]
        for fix in jpve.receive(TRACK, source)
        if fix.good and fix.frame > 100
    ]
    median_ms, worst_ms = np.percentile(waits_s, [50, 99]) * 1e3
    print(
        f"Latency at a frame a millisecond: {median_ms:.2f} ms median, {worst_ms:.1f} ms at 99%.\n"
    )


def start_up(recording: Path, stream_s: float) -> None:
    """Whole commands in processes of their own, and memory over a long stream through a pipe."""
    example = ROOT / "captures" / "roadside.sigmf-meta"
    command = [sys.executable, "-m", "sdr_jpve"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    help_s = best_s(lambda: subprocess.run([*command, "--help"], check=True, **quiet))
    replay = [*command, "receive", PRESET, "--from", example]
    replay_s = best_s(lambda: subprocess.run(replay, check=True, **quiet))
    print(f"Start-up: `--help` {help_s:.2f} s, replay of the example {replay_s:.2f} s.\n")

    config = recording.with_name("track.toml")
    text = PRESET.read_text().replace("frame_period_s = 0.2", "frame_period_s = 0.001")
    config.write_text(text.replace("[localizer]", '[localizer]\nmode = "track"'))
    stream = [*command, "receive", config, "--from", "/dev/stdin", "--format", "cf32"]
    data, peaks_mb = recording.read_bytes(), []
    with subprocess.Popen(stream, stdin=subprocess.PIPE, **quiet) as receiver:
        for _ in range(max(round(stream_s / 1.1), 10)):
            receiver.stdin.write(data)
            status = Path(f"/proc/{receiver.pid}/status").read_text()
            peaks_mb.append(int(status.split("VmHWM:")[1].split()[0]) / 1024)
    early, length_s = peaks_mb[len(peaks_mb) // 10], 1.1 * len(peaks_mb)
    print(
        f"Peak memory over {length_s:.0f} s of stream: "
        f"{early:.0f} MB after a tenth, {peaks_mb[-1]:.0f} MB at the end.\n"
    )


def growth() -> None:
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
        "G, 64 to 640": {"waveform": {"pilot_symbols": (20, 32)}},
        "Elements, 225 to 2250": {"ris": {"elements": (45, 50)}},
    }
    rows = [("Ten times", "Matched search", "Algorithm 1")]
    bases = [WINDOW.updated(estimator={"method": method}) for method in ("search", "tensor")]
    for name, change in larger.items():
        rows.append(
            (name, *(f"{measure_s(b.updated(**change)) / measure_s(b):.1f}" for b in bases))
        )
    table(*rows)
    short_s, long_s = window_s(3), window_s(30)
    print(
        f"A window of 3 takes {short_s * 1e3:.1f} ms, "
        f"and one of 30 {long_s / short_s:.1f} times that."
    )


def main() -> None:
    """Print every figure."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--stream-s", type=float, default=11, help="length of the memory test")
    args = parser.parse_args()
    gc.set_threshold(200_000)  # as the command does
    samples = np.concatenate([block.samples for block in jpve.SimulatedSource(TRACK, SCENE)])
    with tempfile.TemporaryDirectory() as folder:
        chain(samples, Path(folder))
        algorithm_1()
        latency(samples)
        growth()
        start_up(Path(folder) / "signal.cf32", args.stream_s)


if __name__ == "__main__":
    main()
