"""Bounds and feasibility, against figures from numerical derivatives in other code."""

import json

import numpy as np
import pytest
import typer
from PIL import Image

from sdr_jpve.cli.bounds import bounds
from sdr_jpve.localization import locate
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import BIAS, POSITION, VELOCITY, WALK, Measurement, Status
from sdr_jpve.output.figures import save_figure
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from sdr_jpve.studies.bounds import SiteBounds, channel_figures
from sdr_jpve.studies.coverage import extent_m, map_coverage
from sdr_jpve.studies.coverage_figure import plot_coverage
from sdr_jpve.studies.experiment import Conditions, Experiment
from sdr_jpve.studies.fisher import Bound, differential_root, state_root
from sdr_jpve.studies.paper import PAPER_CONFIG, PAPER_SCENE
from tests.scenes import taped
from tests.sites import ROADSIDE, ROOM, ROOM_OF_TWO, ROOT

IN_THE_ROOM = DEFAULT_SCENE.updated(
    position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), snr_db=25.0, ris_gain_db=5.0
)


def paper_window(count):
    config = PAPER_CONFIG.updated(localizer={"snapshots": count})
    experiment = Experiment(Conditions(config, PAPER_SCENE.updated(frames=count), -1.0))
    return experiment.snapshots(np.zeros(count)), experiment.site


def report(config=ROADSIDE, snapshots=3, **scene):
    config = config.updated(localizer={"snapshots": snapshots})
    return SiteBounds(config, DEFAULT_SCENE.updated(**scene)).report()


def test_channel_bounds_of_the_papers_scene():
    expected = [22.4e-3, 8.46e-3, 34.3e-3, 38.2e-3, 0.26e-3, 1.04e-3]
    assert list(channel_figures(*paper_window(3)).values()) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("count", "paper", "physical", "differential"),
    [
        (2, (0.0784, 0.302), (0.0795, 0.450), (0.0809, 0.491)),
        (3, (0.0687, 0.172), (0.0698, 0.265), (0.0717, 0.290)),
        (6, (0.0561, 0.0789), (0.0569, 0.135), (0.0599, 0.151)),
    ],
)
def test_state_bounds_of_the_papers_scene(count, paper, physical, differential):
    snapshots, site = paper_window(count)
    for model, drift_sign, expected in (
        (state_root, 1.0, paper),
        (state_root, -1.0, physical),
        (differential_root, 1.0, differential),
        (differential_root, -1.0, differential),
    ):
        bound = Bound.from_root(model(snapshots, site.anchors, 0.0, drift_sign))
        assert (bound.rms(POSITION), bound.rms(VELOCITY)) == pytest.approx(expected, rel=0.02)


# From numerical derivatives of the received samples, in a simulator that shares no code with ours.
@pytest.mark.parametrize(
    ("config", "scene", "expected"),
    [(ROADSIDE, DEFAULT_SCENE, (0.105, 0.26)), (ROOM, IN_THE_ROOM, (0.0247, 0.0293))],
)
def test_site_bounds_match_those_of_the_sampled_signal(config, scene, expected):
    found = SiteBounds(config, scene).report()
    assert (found["position_m"], found["velocity_mps"]) == pytest.approx(expected, rel=0.02)
    assert found["position_m"] < found["differential"]["position_m"]
    assert found["differential"]["position_m"] < found["single_snapshot"]["position_m"]


def test_snapshots_are_an_interval_apart_and_skip_lost_frames():
    fast = ROADSIDE.updated(waveform={"frame_period_s": 0.01}, localizer={"interval_s": 0.2})
    assert report(fast)["time_s"] == pytest.approx(0.4, abs=1e-3)
    assert report(lost_frames=[1])["time_s"] == pytest.approx(0.6, abs=1e-3)


def test_one_snapshot_with_a_panel_gives_no_velocity():
    found = report(snapshots=1)
    assert (found["status"], found["rank"]) == ("position_only", 6)
    assert found["velocity_mps"] is found["clock_drift_ppm"] is None
    assert found["position_m"] == found["single_snapshot"]["position_m"] < 0.2
    assert "one snapshot" in found["reason"]


def test_two_snapshots_with_a_panel_suffice():
    found = report(snapshots=2)
    assert (found["status"], found["rank"], found["reason"]) == ("ok", 8, "")


@pytest.mark.parametrize("count", [1, 2, 3, 4, 8, 40])
def test_without_a_panel_the_rank_is_six_at_most(count):
    rng = np.random.default_rng(count)
    config = ROADSIDE.updated(localizer={"snapshots": count})
    for _ in range(5):
        position_m, velocity_mps = rng.uniform(-40, 40, (2, 3)).tolist()
        scene = DEFAULT_SCENE.updated(
            position_m=position_m, velocity_mps=velocity_mps, ris_state="off"
        )
        site_bounds = SiteBounds(config, scene)
        root = state_root(site_bounds.window().snapshots, site_bounds.site.anchors, 0.0, -1.0)
        assert Bound.from_root(root).rank <= min(2 * count, 6)
        assert Bound.from_root(root[:, :BIAS]).rank <= 4  # even with a perfect clock
        assert site_bounds.report()["status"] == "unobservable"


STILL = {"velocity_mps": (0.0, 0.0, 0.0)}
BASE_IN_FRONT = ROADSIDE.updated(base_station={"position_m": (10.0, 10.0, -10.0)})


@pytest.mark.parametrize(
    ("config", "scene", "cause"),
    [
        (ROADSIDE, {"ris_state": "off"}, "without the panel's path"),
        (ROADSIDE, {"blocked_direct": [0, 1, 2]}, "without the direct path"),
        (ROADSIDE, {"ris_gain_db": -60.0}, "too weak"),
        (ROADSIDE, {"position_m": (-25.0, 42.0, 15.0)}, "behind the panel"),
        (ROADSIDE, {"position_m": (-25.0, 42.0, 0.0)}, "in the panel's plane"),
        (
            BASE_IN_FRONT,
            {"position_m": (90.0, 90.0, -90.0), "snr_db": -5.0, **STILL},
            "one direction",
        ),
    ],
)
def test_an_unobservable_scene_gets_a_reason_and_no_number(config, scene, cause):
    found = report(config, **scene)
    assert found["status"] == "unobservable"
    assert cause in found["reason"]
    assert found["position_m"] is found["velocity_mps"] is None
    assert set(found["differential"].values()) == {None}
    json.dumps(found, allow_nan=False)


def test_a_path_under_the_noise_gets_a_warning():
    assert "too weak" in report(ris_gain_db=15.0)["warning"]
    assert report()["warning"] == ""


def test_the_map_holds_the_noise_and_marks_what_is_behind_the_panel(tmp_path):
    site_bounds = SiteBounds(ROOM, IN_THE_ROOM)
    coverage = map_coverage(site_bounds, "xy", extent_m(site_bounds, 8.0), points=6)
    behind = coverage.across_m < 0
    assert behind.any()
    assert np.isnan(coverage.position_m[:, behind]).all()
    assert np.isfinite(coverage.velocity_mps[:, ~behind]).all()

    moved = IN_THE_ROOM.updated(position_m=(coverage.across_m[-1], coverage.down_m[1], 1.0))
    alone = SiteBounds(ROOM, moved).report()
    energy = site_bounds.window(np.array(moved.position_m)).energies[:, 0].mean()
    lower_db = alone["direct_snr_db"] - 10 * np.log10(energy / (160 * 256))
    assert lower_db > 3
    assert coverage.position_m[1, -1] == pytest.approx(alone["position_m"] * 10 ** (lower_db / 20))

    save_figure(plot_coverage(site_bounds, coverage), tmp_path / "map.png")
    assert Image.open(tmp_path / "map.png").width > 1000


def in_the_room(config, **keys):
    return SiteBounds(config, IN_THE_ROOM.updated(direct_snr_db=25.0, **keys)).report()


def test_a_second_panel_tightens_the_bound_and_frees_it_of_the_direct_path():
    one, two = in_the_room(ROOM), in_the_room(ROOM_OF_TWO)
    assert two["position_m"] < one["position_m"] / 3
    broken = in_the_room(ROOM_OF_TWO, ris=[{"name": "side", "ris_state": "stuck"}])
    assert broken["position_m"] == pytest.approx(one["position_m"], rel=0.02)
    assert in_the_room(ROOM_OF_TWO, blocked_direct=[0, 1, 2])["status"] == "ok"
    assert in_the_room(ROOM_OF_TWO, position_m=(-0.5, 1.0, 1.0))["status"] == "ok"
    assert "behind" in in_the_room(ROOM_OF_TWO, position_m=(-0.5, -4.0, 1.0))["reason"]


def test_a_known_height_cuts_a_panels_direction():
    told = ROOM.updated(localizer={"height_m": 1.0, "height_std_m": 0.01, "snapshots": 1})
    found = in_the_room(
        told.updated(ris={"wavefront": "plane"}), blocked_direct=[0], ris_gain_db=40
    )
    # The direction is all but exact, and falls by 0.5 m in 2.71.
    assert found["position_m"] == pytest.approx(0.01 * 2.71 / 0.5, rel=0.01)


def test_a_known_clock_gives_the_distance_along_a_panels_direction():
    told = ROOM.updated(localizer={"clock_bias_s": 0.0, "clock_bias_std_s": 1e-9, "snapshots": 3})
    found = in_the_room(
        told.updated(ris={"wavefront": "plane"}), blocked_direct=[0, 1, 2], ris_gain_db=40, **STILL
    )
    # All else is nearly exact, and three snapshots do not average the stated error out.
    assert found["position_m"] == pytest.approx(0.3, rel=0.03)
    assert found["clock_bias_s"] == pytest.approx(1e-9, rel=0.03)
    assert found["warning"] == ""


def test_with_a_known_clock_and_height_one_direction_cosine_is_enough(tmp_path):
    columns = np.random.default_rng(0).integers(2, size=(16, 16))
    np.savetxt(tmp_path / "beams.csv", columns.repeat(16, axis=1), "%d", ",")
    ris = {"switching": "frame", "patterns": 16, "codebook": str(tmp_path / "beams.csv")}
    config = ROOM.updated(ris=ris | {"wavefront": "plane"}, localizer={"clock_bias_s": 0.0})
    scene = {"position_m": (2.2, 1.5, 1.5), "blocked_direct": range(16), **STILL}
    assert "both of the panel's axes" in in_the_room(config, **scene)["reason"]
    found = in_the_room(config.updated(localizer={"height_m": 1.5}), **scene)
    assert found["position_m"] == pytest.approx(np.hypot(0.03, 0.02), rel=0.05)


def test_a_tapes_errors_do_not_average_out():
    flat = taped(ROOM.updated(ris={"wavefront": "plane"}))
    few, many = (
        in_the_room(flat.updated(localizer={"snapshots": count}), **STILL) for count in (2, 20)
    )
    assert many["position_m"] == pytest.approx(few["position_m"], rel=0.05)


@pytest.mark.parametrize("told", [{}, {"height_m": 1.0}])
def test_the_localizer_reaches_the_bound_that_counts_a_tapes_errors(told):
    exact = ROOM_OF_TWO.updated(localizer={"clock_wander": 0.0, **told})
    site_bounds = SiteBounds(taped(exact, tape_m=0.01, tape_deg=0.5), IN_THE_ROOM)
    found, snapshots = site_bounds.report(), site_bounds.window().snapshots
    assert found["position_m"] > 3 * SiteBounds(exact, IN_THE_ROOM).report()["position_m"]

    rng, errors_m = np.random.default_rng(0), []
    feeds = np.array([site.feed for site in site_bounds.sites])
    observe = Assumptions.from_config(exact).observe
    for _ in range(80):
        config, measurements = taped(exact, rng, 0.01, 0.5), []
        shift = np.eye(9)[2] * rng.normal(0, 0.02) * bool(told)
        for frame, snapshot in enumerate(snapshots):
            covariance = np.linalg.inv(snapshot.root.T @ snapshot.root)
            errors = np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))
            values = observe(snapshot.state + shift)[0] + np.insert(errors, WALK, np.nan)
            covariance = np.insert(np.insert(covariance, WALK, 0, 0), WALK, 0, 1)
            measurement = Measurement(
                Status.OK, frame, snapshot.time_s, values, covariance, feeds=feeds
            )
            measurements.append(measurement)
        *_, fix = locate(config, measurements)
        errors_m.append(np.linalg.norm(fix.position_m - (snapshot.state + shift)[POSITION]))
    assert np.sqrt(np.mean(np.square(errors_m))) == pytest.approx(found["position_m"], rel=0.2)


def test_a_sweep_gives_a_position_and_late_frames_cost_one_quadrature():
    stepped = ROOM_OF_TWO.updated(ris=[{"switching": "frame"}] * 2)
    coherent, late = (in_the_room(stepped, timing_jitter_s=s, **STILL) for s in (0.0, 0.004))
    assert coherent["status"] == late["status"] == "position_only"
    assert "sweep" in late["reason"]
    assert late["differential"]["position_m"] == late["position_m"]
    assert late["clock_bias_s"] is None
    # Each pattern has a frame of 256 pilots, where a fast panel gives it one.
    fast = in_the_room(ROOM_OF_TWO, **STILL)["single_snapshot"]["position_m"]
    assert coherent["position_m"] == pytest.approx(fast / 16, rel=0.01)
    assert 1.1 < late["position_m"] / coherent["position_m"] < 1.5
    assert "stand still" in in_the_room(stepped)["warning"]


def test_without_walls_the_map_can_move_a_panel_anywhere(tmp_path):
    scene = IN_THE_ROOM
    site_bounds = SiteBounds(ROOM_OF_TWO, scene)
    coverage = map_coverage(site_bounds, "xy", extent_m(site_bounds, 8.0), points=2, panel=1)
    assert np.isfinite(coverage.position_m).all()
    assert np.nanmax(coverage.position_m) < SiteBounds(ROOM, scene).report()["position_m"]
    back = site_bounds.with_panel_at(1, site_bounds.sites[1].panel_m).report()
    assert back["position_m"] == pytest.approx(site_bounds.report()["position_m"], rel=0.2)
    save_figure(plot_coverage(site_bounds, coverage), tmp_path / "map.png")


def test_a_moved_panel_has_no_bound_where_its_focus_is_behind_it():
    focused = ROOM.updated(
        ris={"codebook": "focus", "focus_m": (2.5, -1.5, 1.0), "focus_radius_m": 2.0}
    )
    site_bounds = SiteBounds(focused, IN_THE_ROOM)
    coverage = map_coverage(site_bounds, "xy", extent_m(site_bounds, 8.0), points=4, panel=0)
    assert 0.5 < np.isfinite(coverage.position_m).mean() < 1


def test_the_command_prints_a_table_or_json_and_says_why_not(tmp_path, capsys):
    config, scene = ROOT / "hw_configs" / "loopback.toml", tmp_path / "scene.toml"
    scene.write_text("[scene]\nposition_m = [-25, 42, -15]\nvelocity_mps = [-25, 25, 0]\n")
    bounds(config, scene, as_json=True)
    position_m = json.loads(capsys.readouterr().out)["position_m"]
    bounds(config, scene)
    assert f"{position_m:.3f} m" in capsys.readouterr().out
    with pytest.raises(InputError, match="--span"):
        bounds(config, scene, span=float("nan"))

    scene.write_text(scene.read_text() + 'ris_state = "off"\n')
    with pytest.raises(typer.Exit) as stop:
        bounds(config, scene)
    assert stop.value.exit_code == 1
    assert capsys.readouterr().out.startswith("Unobservable: without the panel's path")
