"""Rays in any geometry: a Mitsuba scene, traced by Sionna RT."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.simulation.place import TracedRays

_LAUNCHED_RAYS = 200_000
_LLVM_VARIABLE = "DRJIT_LIBLLVM_PATH"
_OLDEST_LLVM = 17  # any older cannot compile Sionna's kernels, and aborts the process
_STRAIGHT_SHARE = 1e-6  # of a length, which Sionna holds in single precision


class SionnaTracer:
    """Specular reflection, and transmission through walls, of up to `bounces` interactions."""

    def __init__(self, path: Path, bounces: int, carrier_hz: float) -> None:
        if not path.is_file():
            raise InputError(f"scene.mitsuba_file is not a file: {path}")
        rt = import_sionna()
        try:
            self._scene = scene = rt.load_scene(str(path))
            scene.frequency = carrier_hz
        except Exception as error:  # Mitsuba and Sionna raise many kinds
            cause = " ".join(str(error).split())
            raise InputError(f"{path}: Sionna RT cannot use this scene: {cause:.300}") from None
        antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        scene.tx_array = scene.rx_array = antenna
        self._ends = rt.Transmitter("start", [0, 0, 0]), rt.Receiver("end", [0, 0, 1])
        for device in self._ends:
            scene.add(device)
        self._solver, self._bounces = rt.PathSolver(), bounces
        self._wavelength_m = SPEED_OF_LIGHT_MPS / carrier_hz

    def trace(self, start_m: Reals, end_m: Reals) -> TracedRays:
        """The rays between two points, the shortest first."""
        for device, point_m in zip(self._ends, (start_m, end_m), strict=True):
            device.position = point_m.tolist()
        paths = self._solver(self._scene, max_depth=self._bounces, samples_per_src=_LAUNCHED_RAYS)
        found = paths.tau, *paths.a, paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r
        table = np.array([np.ravel(part.numpy()) for part in found], float)
        table = table[:, np.ravel(paths.valid.numpy()).astype(bool)]
        table = table[:, np.lexsort(table[::-1])]
        delays_s, real, imag, theta_t, phi_t, theta_r, phi_r = table
        lengths_m = SPEED_OF_LIGHT_MPS * delays_s
        gains = (real + 1j * imag) * 4 * np.pi * lengths_m / self._wavelength_m
        bent = lengths_m > (1 + _STRAIGHT_SHARE) * math.dist(start_m, end_m)
        leaving_m = lengths_m[:, None] * _headings(theta_t, phi_t)
        arriving_m = lengths_m[:, None] * _headings(theta_r, phi_r)
        return TracedRays(
            gains=np.append(gains[~bent].sum(), gains[bent]),
            start_images_m=np.vstack([start_m, end_m + arriving_m[bent]]),
            end_images_m=np.vstack([end_m, start_m + leaving_m[bent]]),
        )


def import_sionna() -> Any:
    """The module `sionna.rt`."""
    # Left to itself, Dr.Jit takes an older LLVM that Debian also has, and crashes in it.
    for library in Path("/usr/lib").glob("*/libLLVM-19.so"):
        os.environ.setdefault(_LLVM_VARIABLE, str(library))
    try:
        import drjit
        import mitsuba
        from sionna import rt

        if str(mitsuba.variant()).startswith("llvm"):
            major, *_ = drjit.detail.llvm_version()
            if major < _OLDEST_LLVM:
                raise ImportError(f"found LLVM {major}")
    except ImportError as error:
        raise DeviceError(
            "scene.mitsuba_file needs Sionna RT: pip install 'sdr-jpve[tracing]', and a GPU or "
            f"LLVM 19 (Debian's libllvm19, or the file named in {_LLVM_VARIABLE}): {error}"
        ) from None
    return rt


def _headings(zeniths_rad: Reals, azimuths_rad: Reals) -> Reals:
    level = np.sin(zeniths_rad) * np.exp(1j * azimuths_rad)
    return np.column_stack([level.real, level.imag, np.cos(zeniths_rad)])
