"""One case of a campaign: a configuration, and the scene that it is received in."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sdr_jpve import Config, Scene, load_config

FRAMES = 4
ROADSIDE = load_config(Path(__file__).parents[1] / "hw_configs" / "loopback.toml")


@dataclass(frozen=True)
class Case:
    """What the receiver is told, and the truth."""

    config: Config
    scene: Scene

    def told(self, **tables: dict[str, Any] | list[dict[str, Any]]) -> "Case":
        """With some keys of the configuration changed."""
        return replace(self, config=self.config.updated(**tables))

    def stating(self, position_std_m: float, orientation_std_deg: float) -> "Case":
        """With these errors stated for the whole survey."""
        base = {"position_std_m": position_std_m}
        ris = base | {"orientation_std_deg": orientation_std_deg}
        return self.told(base_station=base, ris=[ris] * len(self.config.panels))

    def where(self, **keys: Any) -> "Case":
        """With some keys of the scene changed."""
        return replace(self, scene=self.scene.updated(**keys))
