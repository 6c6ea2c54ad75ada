"""Whatever happens to estimation, the recording is whole and no fix is lost."""

import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import sigmf

from sdr_jpve import (
    ChannelEstimator,
    DeviceError,
    Fix,
    InputError,
    IqBlock,
    Measurement,
    Receiver,
    Recorder,
    open_source,
)
from sdr_jpve.cli.running import drain
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.pipeline import blocks, grid_stream, level
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.scenes import BACK_TO_BACK, samples_of

FRAMES, PERIOD = 60, 30720
TRACK = BACK_TO_BACK.updated(localizer={"mode": "track"})
SAMPLES = samples_of(TRACK, DEFAULT_SCENE.updated(frames=FRAMES, layout="continuous"))


class Radio:
    """Cannot wait. `pace` is called with the samples given so far, before each further block."""

    total_samples, can_wait = None, False

    def __init__(self, pace=lambda given: None):
        self.pace, self.given, self.faults, self.closed = pace, 0, {}, threading.Event()

    def __iter__(self):
        for start in range(0, len(SAMPLES), PERIOD):
            self.pace(self.given)
            block = IqBlock(SAMPLES[start : start + PERIOD], start)
            self.given = block.end_index
            yield block

    def close(self):
        self.closed.set()


class Disk(Recorder):
    """A recorder that can be waited for."""

    def __init__(self, folder):
        super().__init__(folder / "run", TRACK)
        self.written, self.changed = 0, threading.Condition()

    def write(self, block):
        super().write(block)
        with self.changed:
            self.written = block.end_index
            self.changed.notify_all()

    def wait_for(self, count):
        with self.changed:
            assert self.changed.wait_for(lambda: self.written >= count, 60)


def recorded(folder):
    return np.fromfile(folder / "run.sigmf-data", np.complex64)


@pytest.fixture
def short_queues(monkeypatch):
    monkeypatch.setattr(blocks, "_BACKLOG_SAMPLES", 4 * PERIOD)
    monkeypatch.setattr(grid_stream, "_BACKLOG_S", 0)


@pytest.mark.usefixtures("short_queues")
def test_a_stalled_estimator_costs_frames_but_no_sample(tmp_path):
    def pace(given):  # as fast as the disk and sync go, with no help from the estimator
        disk.wait_for(given)
        while receiver.health().samples < given:
            radio.closed.wait(1e-3)

    disk, radio = Disk(tmp_path), Radio(pace)
    with closing(disk), Receiver(TRACK, radio) as receiver:
        receiver.record(disk)
        for _ in receiver:
            assert radio.closed.wait(60)
    health = receiver.health()
    np.testing.assert_array_equal(recorded(tmp_path), SAMPLES)
    assert health.faults == {"skipped frames": FRAMES - health.measurements}
    assert health.measurements <= FRAMES - 20
    assert (health.frames, health.measurement.frame) == (FRAMES, FRAMES - 1)
    assert len(sigmf.fromfile(disk.path).get_annotations()) == FRAMES

    with Receiver(TRACK, open_source(disk.path, TRACK)) as replay:
        assert sum(isinstance(event, Measurement) for event in replay) == FRAMES


@pytest.mark.usefixtures("short_queues")
def test_stalled_sync_costs_the_recording_nothing(tmp_path, monkeypatch):
    disk = Disk(tmp_path)
    radio = Radio(disk.wait_for)
    monkeypatch.setattr(level.LevelMeter, "feed", lambda *_: radio.closed.wait(60))
    with closing(disk), Receiver(TRACK, radio) as receiver:
        receiver.record(disk)
        *_, health = receiver
    np.testing.assert_array_equal(recorded(tmp_path), SAMPLES)
    assert health.faults["dropped blocks"] > 40


@pytest.mark.parametrize("leave", [False, True], ids=["stop", "leaving the loop"])
def test_the_backlog_is_recorded_after_a_stop(tmp_path, leave):
    def pace(given):
        if given == 40 * PERIOD:
            receiver.stop()

    class Slow(Disk):
        def write(self, block):
            assert radio.closed.wait(60)
            super().write(block)

    disk, radio = Slow(tmp_path), Radio(pace)
    with closing(disk), Receiver(TRACK, radio) as receiver:
        receiver.record(disk)
        for _ in receiver:
            assert radio.closed.wait(60)
            if leave:
                break
    health = receiver.health()
    np.testing.assert_array_equal(recorded(tmp_path), SAMPLES[: 41 * PERIOD])
    assert health.samples == radio.given == 41 * PERIOD
    assert leave or health.frames == health.measurements + health.faults.get("skipped frames", 0)


def test_a_full_disk_ends_the_run_with_its_error(tmp_path):
    class Full(Disk):
        def write(self, block):
            raise DeviceError("no space left")

    with closing(Full(tmp_path)) as disk, Receiver(TRACK, Radio()) as receiver:
        receiver.record(disk)
        with pytest.raises(DeviceError, match="no space"):
            list(receiver)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_smoothed_fixes_survive_an_error_in_the_estimator(error, monkeypatch):
    def failing(estimator, grids, measure=ChannelEstimator.measure_leading):
        if grids[0].frame == 30:
            raise error
        return measure(estimator, [grids[0]])

    monkeypatch.setattr(ChannelEstimator, "measure_leading", failing)
    events = []
    with Receiver(TRACK, Radio(), smooth=True) as receiver, pytest.raises(error):
        events.extend(receiver)
    assert [event.frame for event in events if isinstance(event, Fix)] == list(range(30))


def test_smoothed_fixes_survive_an_error_in_a_writer():
    def write_measurement(measurement):
        if measurement.frame == 29:
            raise DeviceError("no space left")

    fixes = []
    writers = SimpleNamespace(write=fixes.append), SimpleNamespace(write=write_measurement)
    with Receiver(TRACK, Radio(), smooth=True) as receiver, pytest.raises(DeviceError):
        list(drain(receiver, *writers))
    assert [fix.frame for fix in fixes] == list(range(30))


def test_sixteen_bits_hold_a_radios_samples_exactly(tmp_path, caplog):
    samples = np.round(Waveform(TRACK).frame(0) * 2048) / 2048
    with closing(Recorder(tmp_path / "run", TRACK, sample_format="ci16")) as recorder:
        recorder.write(IqBlock(samples, 0))
    assert (tmp_path / "run.sigmf-data").stat().st_size == 4 * len(samples)
    np.testing.assert_array_equal(sigmf.fromfile(recorder.path).read_samples(), samples)
    assert not caplog.text
    with pytest.raises(InputError, match="cf32 or ci16"):
        Recorder(tmp_path / "other", TRACK, sample_format="ci8")


@pytest.mark.parametrize(("level", "clipped"), [(3.0, 1), (1e-5, 0)])
def test_sixteen_bits_say_what_they_could_not_hold(tmp_path, caplog, level, clipped):
    with closing(Recorder(tmp_path / "run", TRACK, sample_format="ci16")) as recorder:
        recorder.write(IqBlock(np.array([level * (1 - 1j), np.nan, 0], np.complex64), 0))
    assert recorder.clipped_samples == clipped
    assert f"peak at {level:.2g} of full scale" in caplog.text
