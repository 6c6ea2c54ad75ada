"""Wide bands, against a channel in which every element and ray has its own length."""

import numpy as np
import pytest

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config.site import Site
from sdr_jpve.simulation.mirrors import MirrorTracer
from sdr_jpve.simulation.place import TracedRays
from sdr_jpve.simulation.squint import ElementDelays
from tests.simulation.test_places import STILL, C, ideal_grid, misfit_db, received_grid
from tests.sites import ROOM

PANEL_ONLY = STILL.updated(ris_gain_db=120.0, bounces=1, blocked_direct=[0])


def over(band_hz, **ris):
    """The prefix holds the room's echoes."""
    waveform = {"pilot_symbols": (4, 4), "frame_period_s": 0.002, "cyclic_prefix": 192}
    return ROOM.updated(radio={"sample_rate_hz": 1.6 * band_hz}, waveform=waveform, ris=ris)


def element_by_element(config, scene):
    """(K, G) the panel's path and its echoes, but for one gain."""
    site, frequencies_hz = Site.from_config(config), 5.5e9 + config.layout.pilot_frequencies_hz
    elements_m = site.panel_m + site.elements_m @ site.axes[:2]
    fields = 1
    for end_m in site.base_m, np.array(scene.position_m):
        rays = TracedRays.straight(site.panel_m, end_m)
        if scene.room:
            rays = MirrorTracer(scene.every_surface, 1, 5.5e9).trace(site.panel_m, end_m)
        cosines = np.array([max(site.direction(image)[2], 0) for image in rays.end_images_m])
        levels = (
            rays.gains * cosines**0.5 / np.linalg.norm(rays.end_images_m - site.panel_m, axis=1)
        )
        lengths_m = np.linalg.norm(rays.end_images_m[:, None] - elements_m, axis=2)
        fields *= levels @ np.exp(-2j * np.pi * frequencies_hz[:, None, None] * lengths_m / C)
    weights = Schedule.from_config(config).weights
    return fields @ (weights if config.stepped else weights[1:17]).T


@pytest.mark.parametrize("band_hz", [40e6, 100e6, 500e6, 1e9])
@pytest.mark.parametrize(("room", "within_db"), [(None, -80), (STILL.room, -50)])
def test_grids_and_iq_are_the_sum_over_the_elements(band_hz, room, within_db):
    config, scene = over(band_hz), PANEL_ONLY.updated(room=room)
    expected = element_by_element(config, scene)
    assert misfit_db(ideal_grid(config, scene), expected) < within_db
    assert misfit_db(received_grid(config, scene), expected) < -45


def test_a_sweep_is_too():
    config = over(500e6, switching="frame", patterns=16)
    assert misfit_db(ideal_grid(config, PANEL_ONLY), element_by_element(config, PANEL_ONLY)) < -50


def test_a_narrow_band_loses_little_by_having_one_delay():
    config, scene = over(19.2e6), PANEL_ONLY.updated(room=None)
    assert len(ElementDelays(0.36, config.layout.band_hz).offsets_m) == 1
    assert misfit_db(ideal_grid(config, scene), element_by_element(config, scene)) < -40


def test_the_papers_plane_waves_have_one_delay():
    grid = ideal_grid(over(500e6, wavefront="plane"), PANEL_ONLY.updated(room=None))
    assert np.linalg.matrix_rank(grid, 1e-9 * np.linalg.norm(grid)) == 1
