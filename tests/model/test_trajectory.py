import csv
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_jpve import InputError, Trajectory, read_trajectory
from tests.model import exports
from tests.model.exports import EXPORTS, as_text, motion, padded, with_numbers

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=12)
SEEDS = st.integers(0, 10**6)
# What a spreadsheet may do to a number's text.
DAMAGE = {
    "six digits": lambda cell: f"{float(cell):.5E}",
    "ten digits": lambda cell: f"{float(cell):.10g}",
    "thousands marked": lambda cell: f"{float(cell):,.4f}",
    "thousands marked in German": lambda c: f"{float(c):,.4f}".translate({44: ".", 46: ","}),
    "thousands spaced": lambda cell: f"{float(cell):,.4f}".replace(",", " "),
    "points taken for thousands": lambda c: c if abs(float(c)) < 1 else c.replace(".", ""),
    "a date": lambda cell: "01. Feb" if cell.endswith("2") and "." in cell else cell,
    "too narrow": lambda cell: "########" if len(cell) > 9 else cell,
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("exports") / "truth.csv"


def read(path, text, encoding="utf-8", **options):
    path.write_bytes(text.encode(encoding))
    return read_trajectory(path, **options)


def assert_is(found, export, seed, within_m=1e-9):
    times_s, positions_m = motion(seed)
    seen = np.isfinite(positions_m[:, 0])
    origin_s = exports.UNIX_S * (export in exports.ON_UNIX_TIME)
    np.testing.assert_allclose(found.times_s - origin_s, times_s[seen], rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.positions_m, positions_m[seen], rtol=0, atol=within_m)
    assert len(found.gaps_s) == 1


@pytest.mark.parametrize("export", EXPORTS)
@SEEDED
@given(
    seed=SEEDS,
    delimiter=st.sampled_from([None, ",", ";", "\t"]),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_reads_as_exported_or_saved_again(
    path, export, seed, delimiter, decimal, quoting, encoding
):
    own, rows = export(*motion(seed))
    rows = with_numbers(rows, lambda cell: cell.replace(".", decimal))
    text = as_text(delimiter, padded(rows), quoting) if delimiter else as_text(own, rows)
    assert_is(read(path, text, encoding), export, seed)


@pytest.mark.parametrize("export", EXPORTS)
@settings(SEEDED, max_examples=24)
@given(seed=SEEDS, damage=st.sampled_from(list(DAMAGE)), delimiter=st.sampled_from(",;\t"))
def test_what_a_spreadsheet_damaged_is_read_right_or_refused(path, export, seed, damage, delimiter):
    rows = with_numbers(export(*motion(seed))[1], DAMAGE[damage])
    try:
        found = read(path, as_text(delimiter, padded(rows)))
    except InputError as error:
        assert str(error).startswith(str(path))  # noqa: PT017
    else:
        assert_is(found, export, seed, within_m=1e-4)


@pytest.mark.parametrize("export", EXPORTS)
@SEEDED
@given(share=st.floats(0, 1), noise=st.text('0.,;\t\n "#ex-', max_size=3), cut=st.booleans())
def test_a_broken_file_gives_a_trajectory_or_one_error(path, export, share, noise, cut):
    text = as_text(*export(*motion(0)))
    at = int(share**3 * len(text))
    try:
        found = read(path, text[:at] + noise + ("" if cut else text[at + 1 :]))
    except InputError as error:
        assert str(error).startswith(str(path))  # noqa: PT017
    else:
        assert np.isfinite(found.position_at(found.times_s)).all()


TWO = "time,cart_x,cart_y,cart_z,wand_x,wand_y,wand_z\n0,1,2,3,4,5,6\n1,1,2,3,4,5,7\n"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no rows of numbers"),
        (TWO, "several bodies; choose with --body from 'cart', 'wand'"),
        ("t,east,north,up\n0,1,2,3\n", "line 1: no columns named time, x, y and z among"),
        ("t,x_ft,y_ft,z_ft\n0,1,2,3\n", "should share one unit"),
        ("t,x,y,z\n0,1,5,2,5,3,5\n", "line 2: 7 columns, where there should be 4"),
        ("t,x,y,z\n1,1,2,3\n0,1,2,3\n", "line 3: the time goes back"),
        ("t,x,y,z\n0,0,0,900\n0.01,9,0,900\n", "read in m, it moves at 900 m/s"),
        ('t,x,y,z\n0,998,1,1\n1,"1,002",1,1\n', "may mark decimals or thousands"),
        ("0,0.00,0,0,0,1,1.5,0.9,2.5\n1,0.01,0,0,0,1,1.5,0.9,2.5\n", "9 columns without names"),
        ("0 1 2 3 0 0 0 1\n1 1 2 3 0 0 0 1\n2 1 2", "line 3: 3 columns"),
        (
            "NO_OF_FRAMES\t1\nFREQUENCY\tEXT\nMARKER_NAMES\ta\n1\t2\t3\n",
            "'EXT' is not a frame rate",
        ),
        ("NO_OF_FRAMES\t2\nFREQUENCY\t50\nMARKER_NAMES\ta\n1\t2\t3\n", "1 rows for NO_OF_FRAMES 2"),
    ],
)
def test_doubt_is_named(path, text, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        read(path, text)


def test_the_body_the_unit_and_the_upright_axis_can_be_chosen(path):
    found = read(path, TWO, body="wand", unit="cm", up="y")
    assert found.positions_m[1] == pytest.approx([0.04, -0.07, 0.05])
    assert "body 'wand', in cm, turned from y up" in found.description
    assert "no unit stated" in read(path, TWO, body="cart").description
    marker = read(path, as_text(*exports.vicon(*motion(0))), body="top")
    assert marker.positions_m == pytest.approx(np.array([[0.007, 0.008, 0.009]]))


def test_zeros_are_a_gap_only_if_the_body_jumps_there(path):
    rows = [f"{n / 10} {n / 100} 0 0" for n in range(30)]
    assert len(read(path, "\n".join(rows)).times_s) == 30
    rows = [f"{n / 10} {(2 + n / 100) * (not 9 < n < 20)} 0 0" for n in range(30)]
    assert read(path, "\n".join(rows)).gaps_s.tolist() == [[0.9, 2.0]]


@pytest.mark.parametrize(
    "comment",
    [
        "time x y z qx qy qz qw",
        "cut, y-up turned to z-up; time x y z",
        "rows: time x y z and a turn",
    ],
)
def test_a_comment_is_not_taken_for_other_columns(path, comment):
    found = read(path, f"# {comment}\n0 1 2 3 0 0 0 1\n1 1 2 4 0 0 0 1\n")
    assert found.positions_m.tolist() == [[1, 2, 3], [1, 2, 4]]
    assert found.description.startswith("TUM, in m")


def test_a_stalled_clock_is_told_of(path):
    found = read(path, "\n".join(f"{n / 10} 1 2 3" for n in [*range(30), 29]))
    assert "30 samples over 2.9 s, 1 more that repeat a time" in found.description


def test_interpolates_closely_and_never_across_a_gap_unless_told():
    def circle(times_s):
        return np.stack([np.cos(times_s), np.sin(times_s), times_s], axis=-1)

    times_s = np.r_[np.arange(0, 2.01, 0.1), 2.7, np.arange(3, 5.01, 0.1)]
    track = Trajectory(times_s, circle(times_s))
    inside_s, outside_s = np.array([0, 0.03, 1.97, 2, 3.04, 5]), np.array([-0.01, 2.01, 2.9, 5.01])
    assert track.position_at(inside_s) == pytest.approx(circle(inside_s), abs=1e-4)
    assert track.velocity_at(1.23) == pytest.approx([-np.sin(1.23), np.cos(1.23), 1], abs=2e-3)
    assert track.covers(inside_s).all()
    assert np.isnan([track.position_at(outside_s), track.velocity_at(outside_s)]).all()
    assert track.position_at(2.7) == pytest.approx(circle(2.7))
    assert np.isnan(track.velocity_at(2.7)).all()
    bridged = Trajectory(times_s, circle(times_s), max_gap_s=1.0)
    assert bridged.position_at(2.3) == pytest.approx(circle(2.3), abs=0.01)
