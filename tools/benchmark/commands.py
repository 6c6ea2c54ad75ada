"""Whole commands, in processes of their own."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from tools.benchmark.cases import PRESET, ROADSIDE, ROOT
from tools.benchmark.timing import Result, best_s

_COMMAND = [sys.executable, "-m", "sdr_jpve"]
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def start_up(_: Path) -> list[Result]:
    """With the kernels in the cache."""
    example = ROOT / "captures" / "roadside.sigmf-meta"
    results = []
    for name, arguments in (
        ("`--help`, s", ["--help"]),
        ("Replay of the example capture, s", ["receive", PRESET, "--from", example]),
    ):
        run = partial(subprocess.run, [*_COMMAND, *arguments], check=True, **_QUIET)
        results.append(Result(name, best_s(run, clock=time.perf_counter)))
    return results


def first_run(_: Path) -> list[Result]:
    """The demo, from an empty cache."""
    with tempfile.TemporaryDirectory() as empty:
        variables, before = os.environ | {"NUMBA_CACHE_DIR": empty}, os.times()
        subprocess.run([*_COMMAND, "demo"], check=True, env=variables, **_QUIET)
        spent = os.times_result([a - b for a, b in zip(os.times(), before, strict=True)])
    return [
        Result("The first demo, s", spent.elapsed),
        Result("The same in processor time", spent.children_user + spent.children_system),
    ]


def memory(folder: Path, stream_s: float) -> list[Result]:
    """The roadside's recording, over and over through a pipe."""
    config = folder / "track.toml"
    text = PRESET.read_text().replace("frame_period_s = 0.2", "frame_period_s = 0.001")
    config.write_text(text.replace("[localizer]", '[localizer]\nmode = "track"'))
    command = [*_COMMAND, "receive", config, "--from", "-", "--format", "cf32"]
    data, peaks_mb = ROADSIDE.recording(folder).read_bytes(), []
    each_s = ROADSIDE.scene.frames * ROADSIDE.config.waveform.frame_period_s
    with subprocess.Popen(command, stdin=subprocess.PIPE, **_QUIET) as receiver:
        for _ in range(max(round(stream_s / each_s), 10)):
            receiver.stdin.write(data)
            status = Path(f"/proc/{receiver.pid}/status").read_text()
            peaks_mb.append(int(status.split("VmHWM:")[1].split()[0]) / 1024)
    length = f"{each_s * len(peaks_mb):.0f} s"
    return [
        Result(f"Peak memory over {length} of the roadside, MB", peaks_mb[-1], 400),
        Result("The same over the first tenth", peaks_mb[len(peaks_mb) // 10], 400),
    ]
