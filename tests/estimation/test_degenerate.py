"""Whatever the codebook, the band and the grid, there is a measurement or a status."""

import itertools

import numpy as np
import pytest

from sdr_jpve import ChannelEstimator
from sdr_jpve.model.records import panel_entries
from tests.estimation.degenerate import CODEBOOKS, GRIDS, KINDS, draw

pytestmark = pytest.mark.filterwarnings("error")

# The axes along which the patterns say nothing.
_UNSTEERED = {"along x": [1], "along y": [0], "constant": [0, 1], "whole": [0, 1]}


def check(case):
    """Measure a `Degenerate`, and hold the result to all that is true of any measurement."""
    estimator = ChannelEstimator(case.config)
    found = estimator.measure(case.grid)
    measured, covariance = found.measured, found.covariance
    assert np.isfinite(found.values[measured]).all()
    stds = np.sqrt(covariance.diagonal()) + 1e-100
    for part in covariance, 0 * covariance if found.lasting is None else found.lasting:
        assert np.isfinite(part).all()
        assert not part[~measured].any()
        assert np.linalg.eigvalsh(part / np.outer(stds, stds)).min() > -1e-6
    if found.status == "ok":
        assert (covariance.diagonal()[measured] > 0).all()
    for panel, codebook in enumerate(case.codebooks):
        own = panel_entries(panel)
        cosines = measured[[own.direction_x, own.direction_y]]
        assert not cosines[_UNSTEERED.get(codebook, [])].any()
        if codebook == "whole":
            assert not measured[own.curvature]
        if codebook == "constant" and found.sights:
            assert found.sights[1 + panel].status != "ok"
    estimator.spectra()
    return found


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("codebook", CODEBOOKS)
def test_any_codebook_among_echoes(tmp_path, codebook, kind):
    first = 100 * CODEBOOKS.index(codebook) + 10 * KINDS.index(kind)
    for seed, content in enumerate(["echoes", "echoes", "clean", "lost"], first):
        check(draw(seed, tmp_path, codebook, content, kind))


@pytest.mark.parametrize("content", GRIDS[3:])
def test_any_grid(tmp_path, content):
    cases = itertools.product(KINDS, ["random", "along x", "constant"])
    for seed, (kind, codebook) in enumerate(cases, 1000 * GRIDS.index(content)):
        found = check(draw(seed, tmp_path, codebook, content, kind))
        assert found.status != "ok" or content in ("nan", "huge")
