"""Sending the base station's signal to a sink."""

import numpy as np

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.protocol import Sink
from sdr_jpve.radio.sample_file import RawSink
from sdr_jpve.radio.sigmf_writing import Recorder
from sdr_jpve.radio.zeromq import ZmqSink


def transmit(config: Config, sink: Sink, frames: int | None = None) -> None:
    """Send `frames` frames from frame 0, or send until interrupted. The caller closes the sink.

    SigMF gets one capture segment for each frame, and frame 0's pilot windows as annotations.
    Raw files and ZeroMQ get whole frame periods, so that a file can be played in a loop.
    """
    waveform = Waveform(config)
    for frame, block in enumerate(waveform.blocks(frames)):
        sink.write(block)
        if isinstance(sink, Recorder):
            sink.start_segment()
            for start, count in waveform.pilot_windows() if frame == 0 else []:
                sink.annotate(block.start_index + start, count, "pilot")
    if frames and isinstance(sink, RawSink | ZmqSink):
        sink.write(IqBlock(np.empty(0, np.complex64), waveform.layout.frame_start(frames)))
