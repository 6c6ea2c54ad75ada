import io
import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from PIL import Image

from sdr_jpve.cli.plot import plot
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import Echo
from sdr_jpve.output import plots
from sdr_jpve.output.plot_style import SIGHTS
from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer
from tests.output.records import (
    CONFIG,
    HOSTILE_PANEL,
    TWO_PANELS,
    fixes,
    good_fix,
    measurements,
    room_measurements,
    save,
    truth,
)
from tests.sites import ROOT

pytestmark = pytest.mark.filterwarnings("error")


def chart(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title("left") == title)
    return axes


def lines(figure, title):
    return {line.get_label(): line.get_xydata() for line in chart(figure, title).lines}


def marks(figure, title, sight, marker):
    drawn = {(n.get_color(), n.get_marker()): n.get_xydata() for n in chart(figure, title).lines}
    return drawn[SIGHTS[sight], marker]


def test_only_good_fixes_are_drawn_and_errors_are_against_the_truth():
    figure = plots.plot_run(CONFIG, fixes(), measurements(), truth)
    good = [fix for fix in fixes() if fix.good]
    track = lines(figure, "From above")["fixes, with 95% ellipses"]
    np.testing.assert_equal(track, [fix.position_m[:2] for fix in good])
    errors_m = [np.linalg.norm(fix.position_m - truth(fix.time_s)[:3]) for fix in good]
    label = f"actual rms: {np.sqrt(np.mean(np.square(errors_m))):.3g} m"
    np.testing.assert_allclose(lines(figure, "Position error")[label][:, 1], errors_m)
    assert marks(figure, "Path lengths", 0, "x")[0, 1] == 21.5
    assert np.isnan(marks(figure, "SNR per subcarrier and symbol", 1, ".")[6, 1])


def test_each_panel_has_its_name_and_its_multipath():
    saved = [good_fix(0), replace(good_fix(1), left_out=(HOSTILE_PANEL,))]
    figure = plots.plot_run(TWO_PANELS, saved, room_measurements(), truth)
    figure.savefig(io.BytesIO())
    short = HOSTILE_PANEL[:15] + "…"
    assert [text.get_text().strip() for text in figure.legends[0].texts] == [
        "direct",
        "front",
        short,
    ]
    assert marks(figure, "Status of each fix", 2, "|")[:, 0] == [0.2]
    assert marks(figure, "Rays of all frames", 0, "x")[0].tolist() == [7.5, -6.0]
    assert marks(figure, "Directions of all frames", 1, "x")[0].tolist() == [0.3, -0.6]
    np.testing.assert_equal(marks(figure, "Multipath", 2, "_")[:, 1], [-4, np.nan, -4, -4])
    # Without the direct path, in frame 2, lengths are from the first panel's.
    excess_m = 33 + np.linalg.norm([1.2, 0.8, 0.2]) - 32
    lengths_m = marks(figure, "Path lengths", 1, ".")[:, 1]
    assert lengths_m == pytest.approx([excess_m, excess_m, 0, excess_m])
    # The direct path's field starts at -9 dB, and falls by a factor of e in 5.5 m.
    start, (length_m, end_db) = marks(figure, "Rays of all frames", 0, "None")
    assert start.tolist() == [0, -9]
    assert 10 ** ((end_db + 9) / 10) == pytest.approx(np.exp(-length_m / 5.5))


@pytest.mark.parametrize(("level_db", "is_shown"), [(-55.0, False), (-3.0, True)])
def test_a_distant_ray_sets_the_scale_only_if_it_is_strong(level_db, is_shown):
    first, *rest = room_measurements()
    distant = replace(first, echoes=(*first.echoes, Echo(2000.0, level_db)))
    figure = plots.plot_run(TWO_PANELS, [good_fix(0)], [distant, *rest], truth)
    for _, longest_m in (
        chart(figure, "Path lengths").get_ylim(),
        chart(figure, "Rays of all frames").get_xlim(),
    ):
        assert longest_m > 2000 if is_shown else 9 < longest_m < 50


def test_the_labels_of_close_panels_do_not_overlap():
    like = CONFIG.ris.model_dump()
    panels = [like | {"name": f"panel number {n}", "position_m": (n, 0, 0)} for n in range(4)]
    figure = plots.plot_run(CONFIG.updated(ris=panels), fixes())
    figure.savefig(io.BytesIO())
    for title in "From above", "From the side":
        boxes = [text.get_window_extent() for text in chart(figure, title).texts]
        assert len(boxes) == 5
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_sweep_has_no_charts_of_velocity():
    stepped = CONFIG.updated(ris={"switching": "frame"})
    figure = plots.plot_run(stepped, fixes()[-1:], measurements()[-1:], truth)
    titles = {axes.get_title("left") for axes in figure.axes}
    assert titles & {"Position error", "Speed", "Velocity error"} == {"Position error"}


def test_a_long_run_is_thinned_evenly_but_counted_whole(monkeypatch):
    monkeypatch.setattr(plots, "MAX_DRAWN", 30)
    fix = good_fix(0)
    figure = plots.plot_run(CONFIG, (replace(fix, time_s=float(n)) for n in range(100)))
    assert list(lines(figure, "Speed")["fixes"][:, 0]) == list(range(0, 100, 4))
    assert figure.get_suptitle().endswith("100 good fixes of 100, of which 25 are drawn")


def test_the_command_needs_only_the_saved_files(tmp_path):
    scene = tmp_path / "scene.toml"
    scene.write_text("[scene]\nposition_m = [-25, 42, -15]\nvelocity_mps = [6, -2, 0]")
    saved = save(open_measurement_writer, tmp_path / "m.jsonl", measurements())
    plot(save(open_fix_writer, tmp_path / "f.csv", fixes()), tmp_path / "run.png", saved, scene)
    with Image.open(tmp_path / "run.png") as picture:
        assert json.loads(picture.text["Comment"])["configuration"]["name"] == CONFIG.name


def test_a_run_with_no_fix_can_be_drawn(tmp_path):
    empty, out = save(open_fix_writer, tmp_path / "f.jsonl", []), tmp_path / "run.png"
    with pytest.raises(InputError, match="--config"):
        plot(empty, out)
    assert not out.exists()
    plot(empty, out, empty, config=ROOT / "hw_configs" / "loopback.toml")
    assert out.read_bytes().startswith(b"\x89PNG")


def test_the_input_cannot_be_the_picture(tmp_path):
    path = save(open_fix_writer, tmp_path / "f.jsonl", fixes())
    with pytest.raises(InputError, match=r"must end in \.png"):
        plot(path, path)
