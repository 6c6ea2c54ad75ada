"""How the configuration that a recording stores differs from the one that it is replayed with."""

from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import Any

from sdr_jpve.model.config import Config

_Table = dict[str, Any]
_SCHEDULE_KEYS = ("switching", "phase_bits", "patterns")


def changed_since(recorded: _Table, config: Config) -> Iterator[tuple[str, object, object]]:
    """Each key that changes what was sent, with its value then and now.

    The survey is left out: it is often corrected after the recording.
    """
    present = config.model_dump(mode="json")
    tables: list[tuple[str, Any, _Table]] = [
        ("waveform", recorded.get("waveform"), present["waveform"])
    ]
    panels = zip(_panels(recorded), _panels(present), strict=False)
    tables += [("ris", _schedule_keys(then), _schedule_keys(now)) for then, now in panels]
    for name, then, now in tables:
        for key in now if isinstance(then, dict) else ():
            if then.get(key, now[key]) != now[key]:
                yield f"{name}.{key}", then[key], now[key]


def _panels(config: _Table) -> list[_Table]:
    panels = config.get("ris")
    return [ris for ris in (panels if isinstance(panels, list) else [panels]) if type(ris) is dict]


def _schedule_keys(ris: _Table) -> _Table:
    keys = {key: value for key, value in ris.items() if key in _SCHEDULE_KEYS}
    if keys.get("switching") != "frame":
        keys.pop("patterns", None)
    codebook = ris.get("codebook") or ("random" if ris.get("phase_bits") else "scan")
    # A file's folder changes from one computer to the next.
    keys["codebook"] = PureWindowsPath(str(codebook)).name
    if codebook == "focus":
        keys |= {key: ris.get(key) for key in ("focus_m", "focus_radius_m")}
    return keys
