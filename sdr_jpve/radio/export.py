"""Sending the base station's signal to a sink, and stepping the panels with it."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from numbers import Integral
from os import PathLike

import numpy as np

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.opening import RADIOS, open_sink, split_scheme
from sdr_jpve.radio.panels.driver import PanelDriver
from sdr_jpve.radio.panels.stepping import SteppedPanels, open_panels
from sdr_jpve.radio.protocol import Sink
from sdr_jpve.radio.sample_file import RawSink
from sdr_jpve.radio.sigmf_writing import Recorder
from sdr_jpve.radio.zeromq import ZmqSink

_log = logging.getLogger(__name__)


def transmit(
    config: Config,
    to: Sink | str | PathLike[str],
    frames: int | None = None,
    *,
    drive: Sequence[str | PanelDriver] = (),
    overwrite: bool = False,
) -> None:
    """Send the base station's signal to a file, a radio or a socket, as the command does.

    `drive` has one entry for each stepped panel: `opensourceris:PORT`, `openris:HOST:PORT`, or a
    driver of your own. Without `frames`, a file gets one window, cycle or sweep, and anything else
    is fed until interrupted. However this ends, a radio is left muted. A sink that is given open
    stays open, and with `drive` its `write` must return only when the frame has left.
    """
    if frames is not None and not (isinstance(frames, Integral) and frames >= 1):
        raise InputError(f"frames must be a whole number of at least 1, not {frames!r}")
    if drive and isinstance(drive, str):
        raise InputError(f"drive is a list with an entry for each panel, such as [{drive!r}]")
    if isinstance(to, str | PathLike):
        scheme, _ = split_scheme(to)
        if frames is None and not scheme:
            one_fix = config.num_patterns if config.stepped else config.localizer.snapshots
            frames = config.waveform.frame_cycle or one_fix
        if config.stepped and not drive and scheme in RADIOS:
            _log.warning(
                'ris.switching is "frame", but without --drive nothing here steps the panel'
            )
    with ExitStack() as opened:
        panels = None
        if drive:
            panels = SteppedPanels(config, opened.enter_context(open_panels(drive, config)))
            panels.prepare(0)  # a panel that does not answer must not cost an existing file
        if isinstance(to, str | PathLike):
            to = open_sink(to, config, overwrite=overwrite, frame_by_frame=bool(drive))
            opened.callback(to.close)
        _send_frames(config, to, frames, panels)


def _send_frames(
    config: Config, sink: Sink, frames: int | None, panels: SteppedPanels | None
) -> None:
    """SigMF gets one capture segment for each frame, and frame 0's pilot windows as annotations.

    Raw files and ZeroMQ get whole frame periods, so that a file can be played in a loop.
    """
    waveform = Waveform(config)
    for frame, block in enumerate(waveform.blocks(frames)):
        if panels:
            panels.prepare(frame)
        sink.write(block)
        if isinstance(sink, Recorder):
            sink.start_segment()
            if frame == 0:
                for start, count in waveform.pilot_windows():
                    sink.annotate(block.start_index + start, count, "pilot")
        elif isinstance(sink, RawSink | ZmqSink):
            sink.write(IqBlock(np.empty(0, np.complex64), waveform.layout.frame_start(frame + 1)))
            if panels:
                # A radio may be reading the socket or the pipe, and cannot say when it is done.
                time.sleep(config.waveform.frame_period_s)
