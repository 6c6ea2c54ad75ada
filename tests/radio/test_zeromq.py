import pickle
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
import zmq

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import zeromq
from sdr_jpve.radio.opening import open_sink, open_source
from tests.radio.saved_forms import joined, noise, stored
from tests.radio.sockets import feeding, plain_socket, tagged, take
from tests.sites import ROADSIDE, ROOT

SAMPLES = noise(300)
ENDLESS_IDLE = IqBlock(SAMPLES, 10**12)


def indexes(blocks):
    return np.concatenate([np.arange(block.start_index, block.end_index) for block in blocks])


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize(
    ("scheme", "key"), [("zmq-pull", []), ("zmq-sub", []), ("zmq-sub", [b"k"])]
)
def test_tags_and_key_are_recognized(scheme, key, tags):
    with feeding(scheme) as (sender, source):
        for n in 0, 100, 200:
            piece = SAMPLES[n : n + 100]
            sender.send_multipart([*key, tagged(n + 7, piece) if tags else piece.tobytes()])
        blocks = take(source, 300)
        assert (source.can_wait, source.faults) == (scheme == "zmq-pull", {})
    np.testing.assert_array_equal(joined(blocks), SAMPLES)
    np.testing.assert_array_equal(indexes(blocks), np.arange(300) + 7 * tags)
    assert not any(block.after_gap for block in blocks)


def test_a_key_picks_one_stream():
    with feeding("zmq-sub", "?key=rx") as (sender, source):
        for key in b"other", b"rx2", b"rx":
            sender.send_multipart([key, (SAMPLES * (key == b"rx")).tobytes()])
        np.testing.assert_array_equal(joined(take(source, 300)), SAMPLES)


def test_integer_streams():
    with feeding(sample_format="ci16") as (sender, source):
        sender.send(stored(SAMPLES, "i2").tobytes())
        np.testing.assert_allclose(joined(take(source, 300)), SAMPLES, atol=1e-4)


def test_the_index_shows_a_loss_and_a_restart():
    with feeding() as (sender, source):
        for index in 0, 500, 0, 350:
            sender.send(tagged(index, SAMPLES))
        blocks = take(source, 1200)
        assert source.faults == {"lost samples": 250, "sender restarts": 1}
    starts = [(block.start_index, block.after_gap) for block in blocks]
    assert starts == [(0, False), (500, False), (800, True), (1150, False)]


def test_malformed_messages_are_counted_and_skipped():
    junk = [
        [b""],
        [b"seven b"],
        [bytes(64)],
        [pickle.dumps(SAMPLES)],
        [b"a", b"b", tagged(100, SAMPLES)],
        [tagged(100, SAMPLES)[:-3]],
        [tagged(100, SAMPLES, bytes(8) + b"\x08\xff\xff\xff\xff")],
    ]
    with feeding() as (sender, source):
        for frames in [tagged(0, SAMPLES[:100])], *junk, [tagged(100, SAMPLES[100:])]:
            sender.send_multipart(frames)
        blocks = take(source, 300)
        assert source.faults == {"malformed messages": len(junk)}
    np.testing.assert_array_equal(joined(blocks), SAMPLES)
    np.testing.assert_array_equal(indexes(blocks), np.arange(300))


def test_a_sender_restarted_without_tags_is_followed():
    with feeding() as (sender, source):
        for payload in [tagged(0, SAMPLES)] + [SAMPLES.tobytes()] * 20:
            sender.send(payload)
        assert [block.start_index for block in take(source, 900) if block.after_gap] == [300]


def test_a_silent_sender_gives_empty_blocks():
    with feeding() as (_, source):
        assert [len(block.samples) for block in islice(source, 2)] == [0, 0]
        source.close()


@pytest.mark.parametrize("address", ["", "tcp://127.0.0.1", "99999", "udp://127.0.0.1:1", "*?x"])
def test_bad_addresses_are_refused(address):
    with pytest.raises(InputError):
        open_source(f"zmq-sub:{address}", ROADSIDE)
    with pytest.raises(InputError):
        open_sink(f"zmq-pub:{address}", ROADSIDE)


def test_a_container_is_no_format_for_a_stream(tmp_path):
    with pytest.raises(InputError, match="bare samples, not --format wav"):
        open_source(f"zmq-pull:ipc://{tmp_path}/s", ROADSIDE, sample_format="wav").close()


def test_sinks_bind_to_loopback_and_name_a_busy_port():
    with closing(open_sink("zmq-push:*", ROADSIDE)) as sink:
        assert sink.endpoint.startswith("tcp://127.0.0.1:")
        with pytest.raises(DeviceError, match="in use"):
            open_sink(f"zmq-pub:{sink.endpoint}", ROADSIDE)


def test_a_socket_file_is_taken_over_only_if_it_was_left_behind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("s")
    with closing(open_sink("zmq-push:ipc://s", ROADSIDE)), pytest.raises(DeviceError, match="use"):
        open_sink("zmq-pub:ipc://s", ROADSIDE)


def test_a_source_probes_for_a_sender_that_has_lost_power(monkeypatch):
    probing = []
    monkeypatch.setattr(zmq.Socket, "connect", lambda s, _: probing.append(s.tcp_keepalive))
    open_source("zmq-sub:ipc://s", ROADSIDE).close()
    assert probing == [1]


def test_push_delivers_everything_to_a_plain_client_with_idle_time_as_zeros():
    sink, expected = open_sink("zmq-push:*", ROADSIDE), np.pad(SAMPLES, (3_000_000, 0))

    def send():
        with closing(sink):
            sink.write(IqBlock(SAMPLES, 3_000_000))

    with plain_socket(zmq.PULL) as reader, ThreadPoolExecutor() as pool:
        reader.rcvhwm = 1
        reader.connect(sink.endpoint)
        sending, data = pool.submit(send), bytearray()
        while len(data) < expected.nbytes:
            data += reader.recv()
        sending.result()
    assert data == expected.tobytes()


def test_pub_sends_key_and_header_at_the_sample_rate(monkeypatch):
    sink = open_sink("zmq-pub:*?tags&key=iq", ROADSIDE.updated(radio={"sample_rate_hz": 1e6}))
    with closing(sink), plain_socket(zmq.SUB) as reader:
        waits_s = []
        monkeypatch.setattr(zeromq, "_FIRST_SUBSCRIBER_MS", 20_000)
        monkeypatch.setattr(zeromq.time, "monotonic", lambda: 5.0)
        monkeypatch.setattr(sink._closing, "wait", waits_s.append)
        reader.subscribe(b"iq")
        reader.connect(sink.endpoint)
        sink.write(IqBlock(SAMPLES, 40_000))
        assert [reader.recv_multipart() for _ in range(3)][-1] == [b"iq", tagged(40_000, SAMPLES)]
    assert waits_s == pytest.approx([0, 0.02, 0.04])


@pytest.mark.parametrize(("scheme", "kind"), [("zmq-push", zmq.PULL), ("zmq-pub", zmq.SUB)])
def test_closing_from_another_thread_ends_a_write(scheme, kind):
    sink = open_sink(f"{scheme}:*", ROADSIDE)
    with plain_socket(kind) as reader, ThreadPoolExecutor() as pool:
        reader.rcvhwm = 1
        if kind == zmq.SUB:
            reader.subscribe(b"")
        reader.connect(sink.endpoint)
        writing = pool.submit(sink.write, ENDLESS_IDLE)
        reader.recv()
        sink.close()
        with pytest.raises(DeviceError, match="closed"):
            writing.result(timeout=20)
    sink.close()


def test_ctrl_c_ends_a_transmitter_whose_reader_has_stalled():
    script = """
import contextlib, signal
from sdr_jpve.radio.export import transmit
from sdr_jpve.radio.opening import open_sink
from tests.sites import ROADSIDE
signal.signal(signal.SIGINT, signal.default_int_handler)
with contextlib.closing(open_sink("zmq-push:*", ROADSIDE)) as sink:
    print(sink.endpoint, flush=True)
    transmit(ROADSIDE, sink)
"""
    command = [sys.executable, "-c", script]
    process = subprocess.Popen(command, cwd=ROOT, stdout=-1, stderr=-1, text=True)
    try:
        with plain_socket(zmq.PULL) as reader:
            reader.rcvhwm = 1
            reader.connect(process.stdout.readline().strip())
            reader.recv()
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=20)[1].strip().endswith("KeyboardInterrupt")
    finally:
        process.kill()
