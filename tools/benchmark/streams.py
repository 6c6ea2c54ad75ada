"""The whole receiver, from samples to fixes, beside the plain FFT of the same samples."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

import sdr_jpve as jpve
from sdr_jpve.output.writers import open_fix_writer
from tools.benchmark.cases import ROADSIDE, Case, in_a_room
from tools.benchmark.timing import BLOCK_SAMPLES, Result, best_s, plain_fft, table

_REPEATS = 7
_RUN_FRAMES = 32  # about as many as wait between the receiver's threads in a replay
_OFF_CENTRE_HZ = 7e6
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


class _Run(NamedTuple):
    elapsed_s: float
    processor_s: float  # of all threads
    health: jpve.Health


class _Sheet:
    """A table of times, in units of the plain FFT of `samples`."""

    def __init__(self, title: str, case: Case, samples: np.ndarray) -> None:
        self._frames, self._samples = case.scene.frames, samples
        self._title, self._fft_s = title, np.inf
        self._rows: list[tuple[str, float, float, str]] = []

    def whole(self, name: str, run: Callable[[], _Run]) -> None:
        """The best of some runs. They take turns with the FFT, since a core's speed drifts."""
        runs = []
        for _ in range(_REPEATS):
            self._fft_s = min(self._fft_s, best_s(lambda: plain_fft(self._samples), 1))
            runs.append(run())
        health = runs[0].health
        times_s = min(r.elapsed_s for r in runs), min(r.processor_s for r in runs)
        self._rows.append((name, *times_s, f"{health.measurements}, {health.good_fixes}"))

    def stage(self, name: str, work: Callable[[], object]) -> None:
        """One stage by itself."""
        time_s = best_s(work, 3)
        self._rows.append((f"Stage: {name}", time_s, time_s, ""))

    def show(self) -> float:
        """Print the table, and return its first ratio."""
        unit_s = self._fft_s
        table(
            (self._title, "µs per frame", "Times the FFT", "In processor time", "Measured, good"),
            ("Plain `scipy.fft`", f"{unit_s / self._frames * 1e6:.0f}", "1.0", "1.0", ""),
            *(
                (
                    name,
                    f"{s / self._frames * 1e6:.0f}",
                    f"{s / unit_s:.1f}",
                    f"{cpu / unit_s:.1f}",
                    counts,
                )
                for name, s, cpu, counts in self._rows
            ),
        )
        return self._rows[0][1] / unit_s


def roadside(folder: Path) -> list[Result]:
    """A frame and a fix every millisecond."""
    config, path, noise = ROADSIDE.config, ROADSIDE.recording(folder), folder / "noise.cf32"
    samples = np.fromfile(path, np.complex64)
    np.random.default_rng(0).standard_normal(2 * len(samples), np.float32).tofile(noise)
    sheet = _Sheet("Roadside, a frame a millisecond", ROADSIDE, samples)
    sheet.whole("**File to fixes**", lambda: _receive_file(config, path))
    sheet.whole("ZeroMQ to fixes", lambda: _receive_over_zeromq(config, path))
    sheet.whole("Noise alone, searching", lambda: _receive_file(config, noise))
    ratio = _show_with_stages(sheet, ROADSIDE, path)
    return [Result("Roadside, a fix every millisecond, times the FFT", ratio, 4, 2)]


def room(folder: Path, panels: int, taped: bool = False) -> list[Result]:
    """100 frames a second among echoes."""
    case, title = in_a_room(panels, taped), f"A room with {'one panel' if panels == 1 else 'two'}"
    title += ", surveyed with a tape" * taped
    path = case.recording(folder)
    sheet = _Sheet(title, case, np.fromfile(path, np.complex64))
    sheet.whole("**File to fixes**", lambda: _receive_file(case.config, path))
    ratio = _show_with_stages(sheet, case, path)
    limit = 8 if panels == 1 else 12
    return [Result(f"{title}, 100 frames a second, times the FFT", ratio, limit, limit // 2)]


def off_centre(folder: Path) -> list[Result]:
    """The roadside as a radio records it at twice the rate, tuned off the carrier."""
    config, path = ROADSIDE.config, folder / "off-centre.sigmf-meta"
    rate_hz, carrier_hz = 2 * config.radio.sample_rate_hz, config.radio.carrier_hz
    if not path.exists():
        narrow = np.fromfile(ROADSIDE.recording(folder), np.complex64)
        wide = signal.resample_poly(narrow, 2, 1, window=("kaiser", 9.0))
        radio = {"sample_rate_hz": rate_hz, "tuning_hz": carrier_hz - _OFF_CENTRE_HZ}
        with closing(jpve.Recorder(path, config.updated(radio=radio))) as recorder:
            for start in range(0, len(wide), BLOCK_SAMPLES):
                block = wide[start : start + BLOCK_SAMPLES]
                cycles = _OFF_CENTRE_HZ / rate_hz * (start + np.arange(len(block)))
                recorder.write(jpve.IqBlock(block * np.exp(2j * np.pi * cycles), start))
    samples = np.fromfile(path.with_suffix(".sigmf-data"), np.complex64)
    sheet = _Sheet("Roadside at 61.44 MS/s, 7 MHz off centre", ROADSIDE, samples)
    sheet.whole("**File to fixes**", lambda: _receive_file(config, path))
    sheet.stage("read, shift and resample", lambda: _read(config, path))
    return [
        Result("A 61.44 MS/s file, off centre, times the FFT of its samples", sheet.show(), 6, 3)
    ]


def _show_with_stages(sheet: _Sheet, case: Case, path: Path) -> float:
    config, samples = case.config, np.fromfile(path, np.complex64)
    grids, estimator = list(synchronize(config, samples)), jpve.ChannelEstimator(config)
    measurements = list(map(estimator.measure, grids))
    fixes = list(jpve.locate(config, measurements))

    def estimate() -> None:
        estimator.reset()
        done = 0
        while done < len(grids):
            done += len(estimator.measure_leading(grids[done : done + _RUN_FRAMES]))

    def track() -> None:
        localizer = jpve.make_localizer(config)
        for first in range(0, len(measurements), _RUN_FRAMES):
            list(localizer.update_each(measurements[first : first + _RUN_FRAMES]))

    def write() -> None:
        with open_fix_writer(os.devnull, config) as writer:
            for fix in fixes:
                writer.write(fix)

    sheet.stage("read", lambda: _read(config, path))
    sheet.stage("sync", lambda: sum(1 for _ in synchronize(config, samples)))
    sheet.stage("estimate", estimate)
    sheet.stage("track", track)
    sheet.stage("write", write)
    ratio = sheet.show()

    if late := [fix for fix in fixes if fix.status == "ok" and fix.time_s > 0.5]:
        errors = [
            np.r_[f.position_m, f.velocity_mps] - case.scene.state(f.time_s)[:6] for f in late
        ]
        position_m, velocity_mps = np.sqrt(np.square(errors).mean(0).reshape(2, 3).sum(1))
        print(f"Tracking error after 0.5 s: {position_m:.3f} m and {velocity_mps:.3f} m/s RMS.\n")
    return ratio


def _read(config: jpve.Config, path: Path) -> int:
    with closing(jpve.open_source(path, config)) as source:
        return sum(len(block.samples) for block in source)


def synchronize(config: jpve.Config, samples: np.ndarray) -> Iterator[jpve.PilotGrid]:
    synchronizer = jpve.Synchronizer(config)
    for start in range(0, len(samples), BLOCK_SAMPLES):
        yield from synchronizer.feed(jpve.IqBlock(samples[start : start + BLOCK_SAMPLES], start))


def _receive(config: jpve.Config, source: jpve.Source, duration_s: float | None = None) -> _Run:
    """From a source's first sample to the last fix written."""
    receiver = jpve.Receiver(config, source, duration_s=duration_s)
    with receiver, open_fix_writer(os.devnull, config) as writer:
        began_s, used_s = time.perf_counter(), time.process_time()
        for event in receiver:
            if isinstance(event, jpve.Fix):
                writer.write(event)
        return _Run(time.perf_counter() - began_s, time.process_time() - used_s, receiver.health())


def _receive_file(config: jpve.Config, path: Path) -> _Run:
    return _receive(config, jpve.open_source(path, config))


def _receive_over_zeromq(config: jpve.Config, path: Path) -> _Run:
    command = [sys.executable, "-c", _SENDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sender:
        source = jpve.open_source(f"zmq-pull:{int(sender.stdout.readline())}", config)
        source.total_samples = path.stat().st_size // 8
        return _receive(config, source, source.total_samples / config.radio.sample_rate_hz - 1e-9)
