"""Both commands with a panel that holds one pattern for each frame."""

import re
import tomllib

import numpy as np
import pytest

from sdr_jpve.commissioning.calibration import calibrate
from sdr_jpve.commissioning.findings import Verdict
from sdr_jpve.commissioning.summary import summarize
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.errors import InputError
from tests.commissioning.scenes import INDOORS, STEPPED, STILL, examine, problems, station

SWEEP = STILL.updated(frames=96, position_m=(1.5, 2.5, 2.4))
REORDERINGS = {
    "flipped along x": lambda phases: phases[:, ::-1],
    "flipped along y": lambda phases: phases[:, :, ::-1],
    "flipped along x and y": lambda phases: phases[:, ::-1, ::-1],
    "transposed": lambda phases: phases.transpose(0, 2, 1),
    "transposed, with ix reversed": lambda phases: phases[:, ::-1].transpose(0, 2, 1),
}


def miswired(path, reorder):
    """A set-up whose panel shows the same patterns, with their elements in another order."""
    phases = reorder(Schedule.from_config(STEPPED).phases_deg.reshape(-1, 16, 16))
    rows = np.column_stack([np.arange(len(phases)), phases.reshape(len(phases), -1)])
    header = ",".join(["pattern", *(f"e{n}" for n in range(256))])
    np.savetxt(path, rows, "%d", ",", header=header, comments="")
    return STEPPED.with_panel(0, codebook=str(path))


def test_a_panel_that_answers_in_a_room_is_healthy():
    scene = INDOORS.updated(frames=96, position_m=SWEEP.position_m)
    findings = examine(scene, STEPPED, STEPPED, scene.position_m)
    seen = {finding.topic: finding.seen for finding in findings}
    assert {finding.verdict for finding in findings} == {Verdict.OK}
    assert seen["Panel's path"].endswith("found in 1 of 1 sweeps")
    assert seen["Order"] == "as configured"
    assert "Lag" not in seen


@pytest.mark.parametrize(
    ("keys", "point_m", "topic", "words"),
    [
        ({"ris_state": "stuck"}, SWEEP.position_m, "Panel's path", "--drive"),
        ({"frames": 40}, None, "Sweeps", "takes 96 frames"),
        ({}, (2.0, -2.0, 0.5), "Order", "none puts the terminal"),
    ],
)
def test_a_fault_is_named_alone(keys, point_m, topic, words):
    found = problems(examine(SWEEP.updated(**keys), STEPPED, STEPPED, point_m))
    assert list(found) == [topic]
    assert words in found[topic]


@pytest.mark.parametrize("name", REORDERINGS)
def test_another_order_is_named_with_keys_that_mend_it(tmp_path, name):
    sent = miswired(tmp_path / "wired.csv", REORDERINGS[name])
    found = problems(examine(SWEEP, sent, STEPPED, SWEEP.position_m))
    assert list(found) == ["Order"]
    assert found["Order"].startswith(f"{name}. Set")
    keys = tomllib.loads("\n".join(re.findall(r"ris\.(\w+ = (?:\[.*?]|\w+))", found["Order"])))
    mended = examine(SWEEP, sent, STEPPED.with_panel(0, **keys), SWEEP.position_m)
    assert {finding.verdict for finding in mended} == {Verdict.OK}


def test_a_point_level_with_the_mirror_direction_cannot_show_a_flip():
    point_m = (3.0, -2.0, 2.0)
    findings = examine(SWEEP.updated(position_m=point_m), STEPPED, STEPPED, point_m)
    (order,) = (finding for finding in findings if finding.topic == "Order")
    assert order.verdict is Verdict.NOTE
    assert set(order.seen.split("; or ")) == {"as configured", "flipped along y"}


def test_sweeps_give_the_rotation_and_the_board_s_own_delay():
    scene = SWEEP.updated(ris_rotation_deg=(1.2, -1.0, 1.25), ris_extra_delay_m=0.21)
    points = (1.8, 1.8, 1.4), (2.5, -1.5, 2.2), (2.0, 0.8, 0.4)
    outcome = calibrate(STEPPED, [station(STEPPED, scene, point) for point in points], 0.01)
    found = outcome.calibration
    assert found.lag_s is None
    assert abs(found.extra_delay_m - 0.21) < 3 * outcome.extra_delay_std_m < 0.15
    missed_deg = np.subtract(found.rotation_deg, scene.ris_rotation_deg)
    assert (abs(missed_deg) < 3 * outcome.rotation_std_deg).all()
    assert "sweeps ok" in summarize(outcome)


def test_a_recording_without_a_whole_sweep_is_refused():
    with pytest.raises(InputError, match="no whole sweep"):
        station(STEPPED, SWEEP, SWEEP.position_m, frames=40)
