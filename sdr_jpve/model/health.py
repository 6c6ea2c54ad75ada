"""What a running receiver shows of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix, Measurement

CLIPPED_FRAMES = "clipped frames"  # that a sweep leaves out
GAIN_STEPS = "gain steps"  # the fault that counts frames within which the level jumps


@dataclass(frozen=True, eq=False)
class Spectra:
    """One grid's delay profile and the panel's direction spectrum, in dB below their peaks."""

    excess_m: Reals  # (D,) path length beyond the direct path's
    delay_profile_db: Reals  # (D,)
    direction_x: Reals  # (X,) direction cosines along the panel's axes
    direction_y: Reals  # (Y,)
    direction_db: Reals  # (X, Y)
    panel: int = 0  # whose direction spectrum it is


@dataclass(frozen=True, eq=False)
class Health:
    """How far the signal has got, at one moment."""

    samples: int = 0
    total_samples: int | None = None  # known for a recording
    level_dbfs: float | None = None  # mean power of recent samples; 0 dB is amplitude 1
    locked: bool = False
    frequency_offset_hz: float | None = None
    frames: int = 0
    measurements: int = 0
    good_fixes: int = 0
    # Whatever went wrong, by name: "dropped blocks", "lost frames", "malformed messages", ...
    faults: Mapping[str, int] = field(default_factory=dict)
    refusals: Mapping[str, int] = field(default_factory=dict)  # fixes that were not good, by status
    measurement: Measurement | None = None  # the newest
    fix: Fix | None = None  # the newest, good or not
    good_fix: Fix | None = None  # the newest good one
    frame_samples: int = 0  # the length of a frame
    period_samples: float = 0.0  # from one frame to the next
    sweep_progress: float | None = None  # with stepped panels, from 0 to 1
    has_samples: bool = True  # False for a source of grids, of which `frames` is then the count
    total_grids: int | None = None  # of such a source, if it is known
    stalled_s: float = 0.0  # how long no samples have come, once that is too long for a pause
    host_time_s: float | None = None  # the Unix time of this moment, if fixes carry one
