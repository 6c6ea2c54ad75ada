"""Random errors of the survey, as a tape measure leaves them."""

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.simulation.randomness import Purpose
from sdr_jpve.simulation.scene import NamedPanel, Scene

_DRAWS = 64


def as_built(config: Config, scene: Scene, run: int = 0) -> Scene:
    """The same scene, with `tape_m` and `tape_deg` drawn and added to its shifts and rotations."""
    if not (scene.tape_m or scene.tape_deg):
        return scene
    from scipy.spatial.transform import Rotation  # slow to import

    seed = [scene.seed, run] if scene.site_seed is None else [scene.site_seed, 0]

    def generator(anchor: int) -> np.random.Generator:
        return np.random.default_rng([*seed, Purpose.TAPE, anchor])

    def shifted(rng: np.random.Generator, surveyed_m: Reals, shift_m: Reals) -> list[float]:
        """Nothing stands inside a wall, so this takes the first draw that is clear of them."""
        shifts_m = shift_m + rng.normal(0, scene.tape_m, (_DRAWS, 3))
        clear = scene.encloses(surveyed_m + shifts_m).all(axis=1)
        return list(shifts_m[clear.argmax()].tolist())

    panels = []
    for index, ris in enumerate(config.panels):
        keys, rng = scene.keys_of_panel(ris.name, first=index == 0), generator(1 + index)
        turn = Rotation.from_rotvec(rng.normal(0, scene.tape_deg, 3), degrees=True)
        turn *= Rotation.from_rotvec(keys.ris_rotation_deg, degrees=True)
        drawn = {
            "ris_rotation_deg": turn.as_rotvec(degrees=True).tolist(),
            "ris_shift_m": shifted(rng, np.array(ris.position_m), np.array(keys.ris_shift_m)),
        }
        panels.append(NamedPanel(name=ris.name, **dict(keys) | drawn))
    base_m = np.array(config.base_station.position_m)
    base_shift_m = shifted(generator(0), base_m, np.array(scene.base_shift_m))
    # A copy, so that a scene of the user's own class keeps its motion.
    drawn_site = {"ris": tuple(panels), "base_shift_m": tuple(base_shift_m)}
    return scene.model_copy(update={"tape_m": 0.0, "tape_deg": 0.0} | drawn_site)
