import numpy as np
import pytest

from sdr_jpve.simulation.link import Link
from tools.corpus import CaseKey, make_case
from tools.random_sites import PLACES

ROWS = [(place, row) for place in PLACES if place != "free space" for row in PLACES[place]]


@pytest.mark.parametrize(("place", "row"), ROWS)
def test_every_row_of_the_campaign_has_open_lines_of_sight_among_echoes(place, row):
    case = make_case(CaseKey(place, row, 0, 0))
    assert case == make_case(CaseKey(place, row, 0, 0)) != make_case(CaseKey(place, row, 0, 1))
    for echoes in Link(case.config, case.scene).echoes(0.0):
        assert echoes.sight_gain == pytest.approx(1)
        assert 0.003 < np.sum(abs(echoes.gains) ** 2) < 10
