"""From measurements to fixes: the paper's two stages over a window, or a tracker."""

from collections.abc import Iterable, Iterator

from sdr_jpve.localization.localizer import Localizer
from sdr_jpve.localization.tracking.smoother import Smoother
from sdr_jpve.localization.tracking.tracker import Tracker
from sdr_jpve.localization.window import WindowLocalizer
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.model.records import Fix, Measurement

__all__ = ["Localizer", "locate", "make_localizer"]


def make_localizer(config: Config, *, smooth: bool = False, batch: bool = False) -> Localizer:
    """The localizer that `localizer.mode` names.

    With `smooth`, its fixes come late. With `batch` they all come at the end, and each rests on
    every frame of its track.
    """
    if config.localizer.mode == "track" and not config.stepped:
        return Smoother(config, whole=batch) if smooth or batch else Tracker(config)
    if smooth or batch:
        raise InputError(
            'smoothing needs localizer.mode = "track", and panels that are not stepped'
        )
    return WindowLocalizer(config)


def locate(
    config: Config,
    measurements: Iterable[Measurement],
    *,
    smooth: bool = False,
    batch: bool = False,
) -> Iterator[Fix]:
    """The fixes, good or not, that a sequence of measurements gives."""
    localizer = make_localizer(config, smooth=smooth, batch=batch)
    flush = one_blas_thread()(localizer.flush)
    try:
        yield from filter(None, map(localizer.update, measurements))
    except Exception:
        yield from flush()
        raise
    yield from flush()
