"""Both directions against GNU Radio's own ZeroMQ blocks."""

import subprocess
from contextlib import closing, contextmanager

import numpy as np
import pytest

from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import zeromq
from sdr_jpve.radio.opening import open_sink, open_source
from tests.radio.saved_forms import joined, noise, read_blocks
from tests.radio.scene_capture import BRISK, capture, check_against_truth, good_fixes
from tests.radio.sockets import take
from tests.sites import ROADSIDE, ROOT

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
import signal, sys
from gnuradio import blocks, gr, zeromq
signal.alarm(60)  # so that the test's read cannot wait for ever
kind, endpoint = sys.argv[1:]
if kind == "push":
    source = zeromq.pull_source(8, 1, endpoint)
else:
    source = zeromq.sub_source(8, 1, endpoint, 100, True, -1, "iq")
graph = gr.top_block()
graph.connect(source, blocks.file_descriptor_sink(8, 1))
graph.run()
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
    with subprocess.Popen(command, stdin=-1, stdout=-1) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("kind", "tags"), [("pull", False), ("pull", True), ("sub", True)])
def test_we_read_its_sinks_with_every_kind_of_tag(kind, tags):
    with flowgraph("-c", SEND, kind, tags) as process:
        spec = f"zmq-{kind}:{process.stdout.readline().decode().strip()}"
        with closing(open_source(spec, ROADSIDE)) as source:
            blocks = take(source, 50_000)
            assert source.faults == {}
    expected = (blocks[0].start_index + np.arange(len(joined(blocks)))) % 1000 * (1 - 1j)
    np.testing.assert_array_equal(joined(blocks), expected)


@pytest.mark.parametrize(("kind", "options"), [("push", ""), ("pub", "?tags&key=iq")])
def test_its_sources_read_us(monkeypatch, kind, options):
    monkeypatch.setattr(zeromq, "_FIRST_SUBSCRIBER_MS", 30_000)
    samples = noise(90_000)
    with (
        closing(open_sink(f"zmq-{kind}:*{options}", ROADSIDE)) as sink,
        flowgraph("-c", RECEIVE, kind, sink.endpoint) as process,
    ):
        sink.write(IqBlock(samples, 10_000))
        assert process.stdout.read(8 * 100_000) == np.pad(samples, (10_000, 0)).tobytes()


def test_the_example_flowgraph_feeds_the_receiver_to_correct_fixes(tmp_path):
    path = tmp_path / "scene.cf32"
    np.pad(capture(), (0, 100_000)).tofile(path)
    example = ROOT / "examples" / "gnuradio_sender.py"
    with flowgraph(example, path, "--bind", "tcp://127.0.0.1:*", "--noise", 0.001) as process:
        spec = f"zmq-pull:{process.stdout.readline().decode().strip()}"
        with closing(open_source(spec, BRISK)) as source:
            fixes = good_fixes(take(source, len(capture()) + 50_000))
            assert source.faults == {}
        process.communicate(b"\n", timeout=30)
        assert process.returncode == 0
    check_against_truth(fixes)


FILE_META = """
import sys, pmt
from gnuradio import blocks, gr
def tag(n, key, value):
    return gr.python_to_tag([n, pmt.intern(key), value, pmt.PMT_F])
def time(n):
    return pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(0.25 + n / 30.72e6))
tags = [tag(0, "rx_time", time(0)), tag(0, "rx_freq", pmt.from_double(28.0001e9))]
tags += [tag(450, "rx_time", time(1450)), tag(0, "note", pmt.to_pmt({"by": ["me", 1]}))]
for name in "inline", "detached":
    source = blocks.vector_source_c([complex(n, -n) for n in range(1000)], False, 1, tags)
    sink = blocks.file_meta_sink(
        8, f"{sys.argv[1]}/{name}.dat", 30.72e6, 1, blocks.GR_FILE_FLOAT, True, 300,
        pmt.make_dict(), name == "detached",
    )
    graph = gr.top_block()
    graph.connect(source, sink)
    graph.run()
    sink.close()
"""


def test_file_meta_sink_gives_its_samples_gaps_and_centre(tmp_path):
    subprocess.run([SYSTEM_PYTHON, "-c", FILE_META, tmp_path], check=True)
    index = np.r_[0:450, 1450:2000]
    expected = np.arange(1000) * (1 - 1j) * np.exp(2j * np.pi * 1e5 / 30.72e6 * index)
    for name in "inline.dat", "detached.dat":
        blocks = read_blocks(tmp_path / name)
        assert not any(block.after_gap for block in blocks)
        assert [n for b in blocks for n in range(b.start_index, b.end_index)] == index.tolist()
        np.testing.assert_allclose(joined(blocks), expected, rtol=1e-5)
