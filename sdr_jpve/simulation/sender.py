"""When the base station sends each frame."""

import cmath
from dataclasses import dataclass

import numpy as np

from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.errors import InputError
from sdr_jpve.simulation.randomness import Purpose
from sdr_jpve.simulation.scene import Scene


@dataclass(frozen=True, slots=True)
class Transmission:
    """The true sample at which a frame is sent, the number that it carries, and its own gain."""

    start: float
    number: int
    gain: complex = 1


class Sender:
    """When and how the base station sends each frame, in one `run` of a scene."""

    def __init__(self, layout: FrameLayout, scene: Scene, run: int = 0) -> None:
        self._layout, self._scene, self._run = layout, scene, run
        idle_s = max(layout.frame_period_s - layout.frame_samples / layout.sample_rate_hz, 0)
        if scene.timing_jitter_s > idle_s:
            raise InputError(f"scene.timing_jitter_s exceeds the {idle_s:.3g} s between frames")

    def send(self, frame: int) -> Transmission:
        """The scene's `frame`. One that is sent late also has a phase of its own."""
        layout, scene = self._layout, self._scene
        restart = max((restart for restart in scene.restarts if restart <= frame), default=0)
        start = layout.frame_start(restart) + layout.frame_start(frame - restart)
        if not (scene.timing_jitter_s or scene.gain_jitter_db):
            return Transmission(start, frame - restart)
        rng = np.random.default_rng([scene.seed, self._run, Purpose.JITTER, frame])
        late = rng.uniform(0, scene.timing_jitter_s) * layout.sample_rate_hz
        level = 10 ** (rng.normal(0, scene.gain_jitter_db) / 20)
        phase_rad = rng.uniform(0, 2 * np.pi) if late else 0.0
        return Transmission(start + late, frame - restart, cmath.rect(level, phase_rad))
