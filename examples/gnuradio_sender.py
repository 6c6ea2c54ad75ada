#!/usr/bin/python3
"""A headless GNU Radio flowgraph that feeds the receiver over ZeroMQ.

    File Source -> Noise added -> ZMQ PUSH Sink, with Pass Tags on

Run it with the Python that GNU Radio was installed for, and then
`sdr-jpve receive CONFIG --from zmq-pull:ENDPOINT`. To use a radio that GNU Radio supports, put its
source block, at the configuration's rate and frequency, in place of the file's.
"""

import argparse
import contextlib

import pmt
from gnuradio import analog, blocks, gr, zeromq


class Sender(gr.top_block):
    def __init__(self, path, endpoint, noise_rms):
        super().__init__("sdr-jpve sender")
        source = blocks.file_source(gr.sizeof_gr_complex, path, repeat=False)
        source.set_begin_tag(pmt.intern("start"))
        noise = analog.fastnoise_source_c(analog.GR_GAUSSIAN, noise_rms, 0, 1 << 16)
        add = blocks.add_cc()
        # The header that carries tags also numbers the samples, which is how a loss is noticed.
        self.sink = zeromq.push_sink(gr.sizeof_gr_complex, 1, endpoint, 100, pass_tags=True)
        self.connect(source, add, self.sink)
        self.connect(noise, (add, 1))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", help="raw cf32 samples, as from `sdr-jpve simulate --to FILE.cf32`")
    parser.add_argument("--bind", default="tcp://127.0.0.1:5555", help="default: %(default)s")
    parser.add_argument("--noise", type=float, default=0.0, help="RMS amplitude of added noise")
    arguments = parser.parse_args()
    sender = Sender(arguments.file, arguments.bind, arguments.noise)
    print(sender.sink.last_endpoint(), flush=True)
    sender.start()
    # Leaving would discard what the socket still has queued.
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        input("Sending. Press Enter to stop.\n")
    sender.stop()
    sender.wait()


if __name__ == "__main__":
    main()
