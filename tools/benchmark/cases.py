"""The set-ups and scenes that are timed. No tracker is told how the terminal moves."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import sdr_jpve as jpve
from sdr_jpve.simulation.scene import DEFAULT_SCENE

ROOT = Path(__file__).parents[2]
PRESET = ROOT / "hw_configs" / "loopback.toml"
WINDOW = jpve.load_config(PRESET)
_INDOORS = jpve.load_config(ROOT / "hw_configs" / "usrp_two_panels.toml")
# With levels of its own, so that the timings do not change with the set-up's link budget.
_WALK = jpve.load_scene(ROOT / "hw_configs" / "scenes" / "usrp_two_panels.toml").updated(
    snr_db=25.0, ris_gain_db=5.0, noise_figure_db=None, base_antenna=None, terminal_antenna=None
)


class Case(NamedTuple):
    """A continuous stream in which every frame is measured and gives a fix."""

    name: str
    config: jpve.Config
    scene: jpve.Scene

    def recording(self, folder: Path) -> Path:
        """Its samples as cf32, simulated unless the folder has them."""
        path = folder / f"{self.name}.cf32"
        if not path.exists():
            draft = path.with_suffix(".part")
            with (
                closing(jpve.SimulatedSource(self.config, self.scene)) as air,
                draft.open("wb") as file,
            ):
                for block in air:
                    block.samples.tofile(file)
            draft.rename(path)
        return path


ROADSIDE = Case(
    "roadside",
    WINDOW.updated(waveform={"frame_period_s": 1e-3}, localizer={"mode": "track"}),
    DEFAULT_SCENE.updated(frames=1100, layout="continuous"),
)


def indoors(panels: int, taped: bool = False) -> jpve.Config:
    """100 frames a second of 160 x 256 pilots. Panels alternate between two walls.

    The survey is exact, unless it is `taped`.
    """
    tables = []
    for number in range(panels):
        ris = _INDOORS.panels[number % 2]
        along_m = 0.7 * (number // 2)
        place_m = [at + along_m * axis for at, axis in zip(ris.position_m, ris.x_axis, strict=True)]
        tables.append(ris.model_dump() | {"name": f"panel {number}", "position_m": place_m})
    config = jpve.Config.model_validate(_INDOORS.model_dump() | {"ris": tables})
    if not taped:
        exact = {"position_std_m": 0.0, "orientation_std_deg": 0.0}
        config = config.updated(base_station={"position_std_m": 0.0}, ris=[exact] * panels)
    return config.updated(
        waveform={"frame_period_s": 0.01}, localizer={"mode": "track", "interval_s": None}
    )


def in_a_room(panels: int, taped: bool = False) -> Case:
    """A second's walk among echoes, with real radios' filters and errors in the elements."""
    scene = _WALK.updated(frames=100, layout="continuous")
    if not taped:
        scene = scene.updated(tape_m=0.0, tape_deg=0.0, site_seed=None)
    return Case(f"room-{panels}" + "-taped" * taped, indoors(panels, taped), scene)


def in_free_space(panels: int) -> Case:
    """The start of that walk, without the room and the faults."""
    kept = {"position_m", "velocity_mps", "snr_db", "ris_gain_db", "clock_ppm"}
    scene = jpve.Scene(**_WALK.model_dump(include=kept), frames=30)
    return Case(f"free-{panels}", indoors(panels), scene)
