"""What `Source` promises, held against every kind of source."""

from contextlib import closing
from itertools import islice, pairwise

import numpy as np
import pytest
import zmq

from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.opening import open_sink, open_source
from sdr_jpve.radio.pluto_source import PlutoSource
from sdr_jpve.radio.usrp_source import UsrpSource
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from sdr_jpve.sync import Synchronizer
from tests.devices.air import Air
from tests.devices.setups import SMALL, SMALL_PERIOD
from tests.radio.sockets import plain_socket

SCENE = DEFAULT_SCENE.updated(
    velocity_mps=(0.0, 0.0, 0.0), clock_ppm=0.0, frames=10, layout="continuous", ris_gain_db=50.0
)
CYCLE = 10 * SMALL_PERIOD
FILES = "a.sigmf-meta", "a.cf32", "a.ci16"
KINDS = "simulator", *FILES, "zmq-pull", "zmq-sub", "usrp", "usrp in trouble", "usrp bursts"


@pytest.fixture(scope="module")
def air():
    return Air(SimulatedSource(SMALL, SCENE), period=CYCLE)


@pytest.fixture(params=[*KINDS, pytest.param("pluto", marks=pytest.mark.driver)])
def source(request, air, tmp_path):
    kind, samples = request.param, air.read(0, CYCLE)
    if kind == "simulator":
        opened = SimulatedSource(SMALL, SCENE)
    elif kind in FILES:
        with closing(open_sink(tmp_path / kind, SMALL)) as sink:
            sink.write(IqBlock(samples, 0))
        opened = open_source(tmp_path / kind, SMALL)
    elif kind.startswith("zmq"):
        with plain_socket(zmq.PUSH if kind == "zmq-pull" else zmq.XPUB) as sender:
            port = sender.bind_to_random_port("tcp://127.0.0.1")
            with closing(open_source(f"{kind}:{port}", SMALL)) as opened:
                if kind == "zmq-sub":
                    sender.recv()
                for piece in np.split(samples, 10):
                    sender.send(piece)
                yield opened
        return
    elif kind == "pluto":
        pluto = request.getfixturevalue("pluto")
        pluto.air, opened = air, PlutoSource(pluto.uri, SMALL, clock=pluto.clock)
    else:
        usrp = request.getfixturevalue("usrp")
        if kind == "usrp in trouble":
            usrp.command_delay_s = 0.06
            usrp.mishaps += [(None, 0), ("timeout", 99), ("timeout", 0), ("overflow", 54_321)]
        config = SMALL.updated(receiver={"burst_interval_s": 0.13 if "bursts" in kind else None})
        usrp.air, opened = air, UsrpSource("serial=A1", config, clock=usrp.clock)
    with closing(opened):
        yield opened


def read(source):
    """Blocks, with a copy of each as it came, until there is nearly a cycle or the source ends."""
    blocks, count = [], 0
    for block in islice(source, 300):
        blocks.append((block, block.samples.copy()))
        count += len(block.samples)
        if source.total_samples is None and count >= 0.9 * CYCLE:
            break
    return blocks


def test_blocks_are_ordered_complex64_and_never_reused(source):
    blocks = read(source)
    for block, original in blocks:
        assert (block.samples.dtype, block.samples.ndim) == (np.complex64, 1)
        assert type(block.start_index) is int
        assert np.array_equal(block.samples, original)
    assert all(a.end_index <= b.start_index for (a, _), (b, _) in pairwise(blocks))
    assert source.total_samples in (None, sum(len(block.samples) for block, _ in blocks))
    assert isinstance(source.can_wait, bool)
    assert all(type(name) is str and type(count) is int for name, count in source.faults.items())


def test_gaps_are_told_truly_enough_to_follow_the_frames(source):
    synchronizer = Synchronizer(SMALL)
    grids = [grid for block, _ in read(source) for grid in synchronizer.feed(block)]
    assert len(grids) >= 5
    assert all(a.frame < b.frame for a, b in pairwise(grids))
    assert not synchronizer.faults.keys() & {"sample slips", "transmitter restarts"}


@pytest.mark.parametrize("blocks", [0, 1])
def test_closing_is_safe_at_any_time_and_twice(source, blocks):
    assert len(list(islice(source, blocks))) == blocks
    source.close()
    source.close()
    assert isinstance(dict(source.faults), dict)
