import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sdr_jpve import InputError
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.air.schedule_file import format_schedule
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.physics.panel import Panel
from tests.scenes import numerical_jacobian
from tests.sites import ROADSIDE, ROOM

SMALL = ROADSIDE.updated(ris={"elements": (2, 3)}, waveform={"pilot_symbols": (3, 3)})
SCHEDULE = Schedule.from_config(SMALL)
TEXT = format_schedule(SCHEDULE.switch_samples, SCHEDULE.phases_deg, SMALL)


def test_the_response_is_the_sum_over_exact_distances():
    panel, point_m = Panel(ROOM), np.array([0.6, 0.4, 1.2])
    site = panel.site
    elements_m = site.panel_m + site.elements_m @ site.axes[:2]
    excess_m = sum(
        np.linalg.norm(elements_m - end, axis=1) - np.linalg.norm(site.panel_m - end)
        for end in (site.base_m, point_m)
    )
    expected = panel.schedule.weights[1:-1] @ np.exp(-1j * panel.wavenumber * excess_m)
    np.testing.assert_allclose(panel.response(point_m), expected, atol=1e-8)


@pytest.mark.parametrize("point", [(0.3, -0.5, 0.8), (0.0, 0.0, 0.0), (-0.7, 0.1, -0.2)])
def test_steering_derivatives(point):
    panel = Panel(ROOM)
    expected = numerical_jacobian(lambda p: panel.steering(*p)[0], np.array(point), 1e-6)
    np.testing.assert_allclose(panel.steering(*point)[1:], expected.T, atol=1e-6)


def test_a_scan_beam_adds_every_element_in_its_own_direction():
    panel = Panel(ROADSIDE.updated(ris={"wavefront": "plane"}))
    responses = panel.weights() @ panel.steering(-3 / 8, 5 / 8, 0.0)[0]
    assert responses[2 * 8 + 6] == pytest.approx(225, rel=1e-6)


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("codebook", ["scan", "random"])
def test_phases_are_ones_that_the_panel_can_set(bits, codebook):
    schedule = Schedule.from_config(
        ROADSIDE.updated(ris={"phase_bits": bits, "codebook": codebook})
    )
    assert set(schedule.phases_deg.ravel()) == set(np.arange(2**bits) * 360 / 2**bits)


def test_a_calibration_turns_the_panel_but_not_its_schedule():
    turned = ROOM.updated(
        ris={"codebook": "scan", "calibration": Calibration(rotation_deg=(3.0, -2.0, 9.0))}
    )
    expected = Rotation.from_rotvec([3, -2, 9], degrees=True).apply(Site.from_config(ROOM).axes)
    np.testing.assert_allclose(Site.from_config(turned).axes, expected, atol=1e-12)
    surveyed = Schedule.from_config(ROOM.updated(ris={"codebook": "scan"}))
    np.testing.assert_array_equal(Schedule.from_config(turned).phases_deg, surveyed.phases_deg)


def read(folder, data):
    path = folder / "schedule.csv"
    path.write_bytes(data)
    return Schedule.from_config(SMALL.updated(ris={"codebook": str(path)}))


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        ("Phasen in °,,\n\n" + TEXT + ",,,,,,\n").encode("cp1252"),
        TEXT.split("\n", 1)[1].encode(),
        TEXT.replace(",", "  ").encode(),
        TEXT.replace("\n", ',"see p. 2; or 3;\nor 4"\n').encode(),
        TEXT.replace("\n", ",a remark\n").split("\n", 1)[1].encode(),
        ("sample,0,1,2,3,4,5\n" + TEXT.split("\n", 1)[1]).encode(),
    ],
)
def test_schedules_read_as_spreadsheets_save_them(tmp_path, data):
    schedule = read(tmp_path, data)
    np.testing.assert_array_equal(schedule.switch_samples, SCHEDULE.switch_samples)
    np.testing.assert_array_equal(schedule.phases_deg, SCHEDULE.phases_deg)


@given(order=st.permutations(range(8)), remark=st.sampled_from(["", "12", "beam, left"]))
def test_named_columns_come_in_any_order_beside_remarks(tmp_path_factory, order, remark):
    rows = [[*line.split(","), f'"{remark}"'] for line in TEXT.splitlines()]
    rows[0][-1] = "Notes"
    text = "\n".join(",".join(row[column] for column in order) for row in rows)
    schedule = read(tmp_path_factory.getbasetemp(), text.encode())
    np.testing.assert_array_equal(schedule.switch_samples, SCHEDULE.switch_samples)
    np.testing.assert_array_equal(schedule.phases_deg, SCHEDULE.phases_deg)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,2,3", "line 2: 4 columns"),
        ("5,0,0,0,0,0,0", "sample 0"),
        ("0,0,0,0,0,0,0\n0,0,0,0,0,0,0", "rise"),
        ("0,0,0,0,0,0,0\n9,0,x,0,0,0,0", "line 3: 'x' is not a number"),
        ("0,0,0,0,0,0,0\n1e9,0,0,0,0,0,0", "beyond the frame period"),
        ("#REF!,0,0,0,0,0,0", "line 2: '#REF!' is not a number"),
        ("sample,x0_y0,x1_y0,x2_y0,x0_y1,x1_y1,x2_y1", "from x0_y0_deg to x1_y2_deg once"),
        ("", "0 rows"),
    ],
)
def test_a_bad_schedule_is_refused_by_name(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"sample,phases\n{rows}\n".encode())


@given(start=st.integers(0, len(TEXT)), length=st.integers(0, 40), junk=st.binary(max_size=6))
def test_a_damaged_schedule_is_read_or_refused_by_name(tmp_path_factory, start, length, junk):
    data = TEXT.encode()
    try:
        outcome = read(tmp_path_factory.mktemp("csv"), data[:start] + junk + data[start + length :])
    except InputError as error:
        outcome = error
    assert "schedule.csv" in str(outcome) or np.isfinite(outcome.weights).all()
