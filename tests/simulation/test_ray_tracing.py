"""Our mirror images against Sionna RT, which shares no code with them."""

import numpy as np
import pytest

from sdr_jpve import DeviceError, GridSimulator, InputError, Scene, SimulatedSource, load_scene
from sdr_jpve.simulation.ray_tracing import import_sionna
from tests.sites import ROOM, ROOM_OF_TWO, WALLS

pytestmark = pytest.mark.driver

LOW_M, HIGH_M = WALLS["from_m"], WALLS["to_m"]
# Each side's axis, its corner, its material and its thickness.
SIDES = [
    (0, LOW_M, "brick", 0.12),
    (0, HIGH_M, "glass", 0.006),
    (1, LOW_M, "plasterboard", 0.02),
    (1, HIGH_M, "metal", 0.002),
    (2, LOW_M, "concrete", 0.2),
    (2, HIGH_M, "wood", 0.04),
]
OPEN = Scene(position_m=(3.1, 0.4, 1.05), velocity_mps=(0.9, 0.3, 0), ris_gain_db=25.0, frames=1)
MIRRORED = OPEN.updated(
    surfaces=[
        {
            "point_m": corner_m,
            "normal": (np.eye(3)[axis] * (1 if corner_m is LOW_M else -1)).tolist(),
            "material": material,
            "thickness_m": thickness_m,
        }
        for axis, corner_m, material, thickness_m in SIDES
    ]
)


@pytest.fixture(scope="module")
def rt():
    try:
        return import_sionna()
    except DeviceError as error:
        pytest.skip(str(error))


def write_mitsuba(folder, sides):
    """Each side is a rectangle across the room."""
    parts = []
    for n, (axis, corner_m, material, thickness_m) in enumerate(sides):
        first, second = np.delete(np.diag(np.subtract(HIGH_M, LOW_M)), axis, 0)
        corners_m = LOW_M + np.array([0 * first, first, first + second, second])
        corners_m[:, axis] = corner_m[axis]
        vertices = "".join("v {} {} {}\n".format(*corner) for corner in corners_m)
        (folder / f"{n}.obj").write_text(vertices + "f 1 2 3\nf 1 3 4\n")
        parts.append(
            f'<bsdf type="itu-radio-material" id="of{n}"><string name="type" value="{material}"/>'
            f'<float name="thickness" value="{thickness_m}"/></bsdf>'
            f'<shape type="obj" id="side{n}"><string name="filename" value="{n}.obj"/>'
            f'<boolean name="face_normals" value="true"/><ref id="of{n}" name="bsdf"/></shape>'
        )
    (folder / "room.xml").write_text(f'<scene version="2.1.0">{"".join(parts)}</scene>')
    return str(folder / "room.xml")


def channel(config, scene, **keys):
    scene = scene.updated(clock_bias_s=0.0, clock_ppm=0.0, **keys)
    return GridSimulator(config, scene, coarse_sync=False).clean[0].values


def error_db(values, expected):
    return 20 * np.log10(np.linalg.norm(values - expected) / np.linalg.norm(expected))


def test_our_rooms_channel_is_sionnas_own(rt, tmp_path):
    wide = ROOM.updated(radio={"sample_rate_hz": 1e9})  # which resolves the echoes
    scene = rt.load_scene(write_mitsuba(tmp_path, SIDES))
    scene.frequency = wide.radio.carrier_hz
    antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = antenna
    scene.add(rt.Transmitter("base", list(wide.base_station.position_m)))
    scene.add(rt.Receiver("terminal", list(OPEN.position_m)))
    paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=200_000)
    theirs = paths.cfr(wide.layout.pilot_frequencies_hz, normalize_delays=False, out_type="numpy")
    ours = channel(wide, MIRRORED, ris_gain_db=-200.0, velocity_mps=(0, 0, 0))[:, 0]
    assert error_db(ours, theirs.ravel()) < -60
    assert np.ptp(20 * np.log10(abs(ours))) > 10  # the echoes are strong enough to fade


def test_a_traced_room_is_the_mirrored_one_on_all_three_links(rt, tmp_path):
    write_mitsuba(tmp_path, SIDES)
    text = '[scene]\nposition_m = [0, 0, 0]\nvelocity_mps = [0, 0, 0]\nmitsuba_file = "room.xml"'
    (tmp_path / "scene.toml").write_text(text)
    traced = OPEN.updated(mitsuba_file=load_scene(tmp_path / "scene.toml").mitsuba_file)
    echoes = {
        "blocked_direct": [0],
        "blocked_ris": [0],
        "ris": [{"name": "side", "blocked_ris": [0]}],
    }
    ours, theirs = (channel(ROOM_OF_TWO, scene, **echoes) for scene in (MIRRORED, traced))
    assert error_db(ours, theirs) < -55


def test_a_wall_weakens_the_line_of_sight_and_metal_ends_it(rt, tmp_path):
    def energy(*materials):
        screens = [(0, (2.0, 0, 0), material, 0.1) for material in materials]
        place = write_mitsuba(tmp_path, screens) if screens else None
        source = SimulatedSource(ROOM, OPEN.updated(mitsuba_file=place, snr_db=150.0))
        return sum(np.sum(abs(block.samples) ** 2) for block in source)

    assert 0.1 < energy("brick") / energy() < 0.7
    assert energy("metal") < 1e-9 * energy()


@pytest.mark.parametrize(
    ("text", "complaint"), [(None, "is not a file"), ("<scene", "cannot use this scene")]
)
def test_a_bad_file_is_named(rt, tmp_path, text, complaint):
    if text:
        (tmp_path / "room.xml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        GridSimulator(ROOM, OPEN.updated(mitsuba_file=str(tmp_path / "room.xml")))
