"""Surveys of a simulated site that a tape measured, from IQ to later fixes."""

from functools import cache

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.commissioning.path_findings import path_findings
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config.loading import config_text
from sdr_jpve.model.config.site import Site
from sdr_jpve.simulation.tape import as_built
from tests.commissioning.scenes import INDOORS, ONE, STILL, TWO, run, scene_file
from tests.scenes import measure, synchronize, taped

SITE = taped(TWO).updated(waveform={"frame_period_s": 0.05})
BUILT = as_built(SITE, STILL.updated(tape_m=0.03, tape_deg=2.0, ris_extra_delay_m=0.2, frames=3))
POINTS = [(2.2, -0.8, 0.5), (4.0, -0.6, 1.9), (3.1, 1.4, 1.0), (1.8, 0.6, 2.0)]
LATER = BUILT.updated(position_m=(2.9, 0.2, 1.3), velocity_mps=(0.3, 0.4, 0.0))
WALK = BUILT.updated(
    route=[
        {"to_m": (3.4, 0.4, 1.5), "speed_mps": 1.5},
        {"to_m": (2.2, -0.6, 0.9), "speed_mps": 1.0},
        {"to_m": (2.0, 1.0, 1.2), "speed_mps": 1.2},
    ],
    position_m=(2.2, 1.2, 0.8),
    turn_s=0.8,
    frames=80,
)


@cache
def at(point, **keys):
    return measure(SITE, BUILT.updated(position_m=point, **keys), 1 + POINTS.index(point))


@cache
def walked():
    return measure(SITE, WALK)


@cache
def later():
    return measure(SITE, LATER)


def marks(count=3):
    return [(point, at(point)) for point in POINTS[:count]]


def later_error_and_std_m(config):
    *_, fix = jpve.locate(config, later())
    assert fix.good
    error_m = fix.position_m - LATER.position_at(fix.time_s)
    assert error_m @ np.linalg.solve(fix.covariance[:3, :3], error_m) < 16
    return np.linalg.norm(error_m), np.linalg.norm(fix.position_std_m)


def reference(turn=(1, 1, 1)):
    times_s = np.arange(0, 4.1, 0.01)
    return jpve.Trajectory(times_s + 100.0, WALK.position_at(times_s) * turn)


def test_three_marks_take_fixes_from_decimetres_to_centimetres():
    found = jpve.survey(SITE, marks())
    assert not found.left_out
    assert later_error_and_std_m(SITE)[1] > 0.1
    assert max(later_error_and_std_m(found.config)) < 0.03
    assert found.config.ris.calibration.extra_delay_m == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize("codebook", ["scan", "random"])
def test_a_survey_changes_neither_the_schedule_nor_the_frame(codebook):
    before, after = (
        config.updated(ris=[{"codebook": codebook}] * 2)
        for config in (SITE, jpve.survey(SITE, marks()).config)
    )
    assert (Site.from_config(before).base_m != Site.from_config(after).base_m).all()
    np.testing.assert_array_equal(before.layout.body_starts, after.layout.body_starts)
    for panel in 0, 1:
        old, new = (Schedule.from_config(config, panel) for config in (before, after))
        np.testing.assert_array_equal(old.phases_deg, new.phases_deg)


def test_a_second_survey_does_not_count_the_same_marks_twice():
    first = jpve.survey(SITE, marks()).config
    assert jpve.survey(first, marks()).config == first


def test_a_walk_alone_finds_the_shape_and_owns_up_to_the_rest():
    found = jpve.survey(SITE, walk=walked())
    _, std_m = later_error_and_std_m(found.config)
    # Three anchors, each good to 0.03 m, cannot place the whole better than that over root 3.
    assert 0.03 < std_m < later_error_and_std_m(SITE)[1]
    assert "only as good as the tape" in found.report()


def test_a_reference_on_another_clock_places_the_whole_site():
    found = jpve.survey(SITE, walk=walked(), truth=reference())
    assert found.time_offset_s == pytest.approx(100.0, abs=0.02)
    assert max(later_error_and_std_m(found.config)) < 0.03


def test_a_reference_in_another_frame_is_refused():
    with pytest.raises(jpve.InputError, match="in the site's frame"):
        jpve.survey(SITE, walk=walked(), truth=reference((-1, -1, 1)))


def test_a_walk_adds_to_marks():
    alone, both = (jpve.survey(SITE, marks(), walk).config for walk in (None, walked()))
    assert later_error_and_std_m(both)[1] < later_error_and_std_m(alone)[1]


def test_a_walk_alone_is_refused_with_one_panel_in_multipath():
    frames = measure(ONE, INDOORS.updated(frames=1))
    with pytest.raises(jpve.InputError, match="does not determine the site's scale"):
        jpve.survey(ONE.updated(waveform={"frame_period_s": 0.05}), walk=frames * 10)


def test_a_walk_at_rest_is_refused():
    with pytest.raises(jpve.InputError, match="determines nothing: seen from the panels"):
        jpve.survey(SITE, walk=at(POINTS[0], frames=20))


@pytest.mark.parametrize(
    ("point", "keys", "why"),
    [
        ((1.8, 0.9, 2.0), {}, "disagrees"),
        (POINTS[3], {"station_id": 7}, "too few frames"),
        (POINTS[3], {"velocity_mps": (0.0, 0.5, 0.0)}, "is moving"),
    ],
)
def test_a_bad_mark_is_named_and_left_out(point, keys, why):
    found = jpve.survey(SITE, [*marks(), (point, at(POINTS[3], **keys))])
    assert list(found.left_out) == ["mark 4"]
    assert why in found.left_out["mark 4"]
    assert found.config == jpve.survey(SITE, marks()).config


def miswritten(factors):
    """The site with each coordinate multiplied. It has the same schedule."""
    panels = [
        {
            key: np.multiply(getattr(ris, key), factors).tolist()
            for key in ("position_m", "normal", "x_axis")
        }
        for ris in SITE.panels
    ]
    base_m = np.multiply(SITE.base_station.position_m, factors).tolist()
    return SITE.updated(base_station={"position_m": base_m}, ris=panels)


@pytest.mark.parametrize(("factors", "cause"), [((1, -1, 1), "mirrored"), (1 / 0.3048, "in feet")])
def test_a_site_that_is_mirrored_or_in_other_units_is_refused(factors, cause):
    config = miswritten(factors)
    sources = [jpve.SimulatedSource(SITE, BUILT.updated(position_m=point)) for point in POINTS[:3]]
    with pytest.raises(jpve.InputError, match=cause):
        jpve.survey(config, list(zip(np.multiply(POINTS[:3], factors), sources, strict=True)))
    with pytest.raises(jpve.InputError, match=cause):
        jpve.survey(config, walk=walked())


def test_marks_in_centimetres_are_refused():
    with pytest.raises(jpve.InputError, match="marks' coordinates seem to be in centimetres"):
        jpve.survey(SITE, [(np.multiply(point, 100), frames) for point, frames in marks()])


def test_the_command_writes_a_whole_configuration_and_explains_it(tmp_path):
    config, out, picture = (tmp_path / name for name in ("tape.toml", "site.toml", "site.png"))
    config.write_text(text := config_text(TWO, tmp_path))
    scene = STILL.updated(frames=2, tape_m=0.03, tape_deg=2.0, site_seed=1)
    arguments = ["survey", config]
    for n, point in enumerate(POINTS[:3]):
        source = scene_file(tmp_path / f"{n}.toml", scene.updated(position_m=point))
        arguments += ["--at", f"{','.join(map(str, point))}={source}"]

    with pytest.raises(jpve.InputError, match="3 or more marks"):
        run(*arguments[:-2], "--out", out)
    with pytest.raises(jpve.InputError, match="CONFIG and --out"):
        run(*arguments, "--out", config, "--overwrite")
    assert not out.exists()
    report = run(*arguments, "--out", out, "--plot", picture).stdout
    for words in "Panel side", "a tape's were assumed", "expect one snapshot", "would help most":
        assert words in report
    surveyed = jpve.load_config(out)
    assert len(surveyed.calibration.covariance) == 19
    assert (
        surveyed.model_copy(update={"calibration": None}).updated(ris=[{"calibration": {}}] * 2)
        == TWO
    )
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert config.read_text() == text
    with pytest.raises(jpve.InputError, match="--overwrite"):
        run(*arguments, "--out", out)


def test_doctor_advises_a_survey_and_no_setting_that_is_in_force():
    config = taped(SITE, stated=False).updated(localizer={"mode": "track", "clock_wander": None})
    grids, _ = synchronize(config, jpve.SimulatedSource(config, LATER.updated(frames=12)))
    advice = " ".join(finding.change for finding in path_findings(config, grids, grids, None))
    assert "sdr-jpve survey" in advice
    assert "localizer.mode" not in advice
    assert "clock_wander" not in advice
