"""Both directions against GNU Radio's own ZeroMQ blocks."""

import subprocess
from contextlib import closing, contextmanager

import numpy as np
import pytest

from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import zeromq
from sdr_jpve.radio.opening import open_sink, open_source
from tests.radio.saved_forms import joined, noise
from tests.radio.sockets import take
from tests.sites import ROADSIDE

pytestmark = pytest.mark.driver

SYSTEM_PYTHON = "/usr/bin/python3"

SEND = """
import sys, pmt
from gnuradio import blocks, gr, zeromq
values = [
    pmt.PMT_T, pmt.PMT_NIL, pmt.intern("text"), pmt.from_long(3), pmt.from_long(-1 << 40),
    pmt.from_double(1.5), pmt.from_complex(1j), pmt.cons(pmt.PMT_F, pmt.from_uint64(1)),
    pmt.make_tuple(pmt.from_uint64(1), pmt.from_double(0.5)), pmt.make_vector(3, pmt.PMT_T),
    pmt.to_pmt({"a": 1, "b": {"c": [2.0, "d"]}}), pmt.make_dict(),
] + [
    getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3])
    for kind in "u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64".split()
]
tags = [gr.python_to_tag([7 * n, pmt.intern("k"), v, pmt.PMT_F]) for n, v in enumerate(values)]
source = blocks.vector_source_c([complex(n, -n) for n in range(1000)], True, 1, tags)
if sys.argv[1] == "pull":
    sink = zeromq.push_sink(8, 1, "tcp://127.0.0.1:*", 100, sys.argv[2] == "True")
else:
    sink = zeromq.pub_sink(8, 1, "tcp://127.0.0.1:*", 100, sys.argv[2] == "True", -1, "iq")
graph = gr.top_block()
graph.connect(source, blocks.throttle(8, 1e6), sink)
print(sink.last_endpoint(), flush=True)
graph.run()
"""

RECEIVE = """
import sys
from gnuradio import blocks, gr, zeromq
kind, endpoint, path = sys.argv[1:]
if kind == "push":
    source = zeromq.pull_source(8, 1, endpoint)
else:
    source = zeromq.sub_source(8, 1, endpoint, 100, True, -1, "iq")
graph, sink = gr.top_block(), blocks.file_sink(8, path)
graph.connect(source, blocks.head(8, 100_000), sink)
graph.run()
sink.close()
"""


@pytest.fixture(scope="module", autouse=True)
def _needs_gnuradio():
    try:
        subprocess.run([SYSTEM_PYTHON, "-c", "import gnuradio"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs GNU Radio: apt-get install gnuradio")


@contextmanager
def flowgraph(*arguments):
    command = [SYSTEM_PYTHON, *map(str, arguments)]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("kind", "tags"), [("pull", False), ("pull", True), ("sub", True)])
def test_we_read_its_sinks_with_every_kind_of_tag(kind, tags):
    with flowgraph("-c", SEND, kind, tags) as process:
        spec = f"zmq-{kind}:{process.stdout.readline().strip()}"
        with closing(open_source(spec, ROADSIDE)) as source:
            blocks = take(source, 50_000)
            assert source.faults == {}
    expected = (blocks[0].start_index + np.arange(len(joined(blocks)))) % 1000 * (1 - 1j)
    np.testing.assert_array_equal(joined(blocks), expected)


@pytest.mark.parametrize(("kind", "options"), [("push", ""), ("pub", "?tags&key=iq")])
def test_its_sources_read_us(tmp_path, monkeypatch, kind, options):
    monkeypatch.setattr(zeromq, "_FIRST_SUBSCRIBER_MS", 30_000)
    samples, path = noise(90_000), tmp_path / "a.cf32"
    with (
        closing(open_sink(f"zmq-{kind}:*{options}", ROADSIDE)) as sink,
        flowgraph("-c", RECEIVE, kind, sink.endpoint, path) as process,
    ):
        sink.write(IqBlock(samples, 10_000))
        sink.write(IqBlock(samples[:1000], 100_000))  # Head ends only when more arrives
        process.wait(timeout=30)
    np.testing.assert_array_equal(np.fromfile(path, "c8"), np.pad(samples, (10_000, 0)))
