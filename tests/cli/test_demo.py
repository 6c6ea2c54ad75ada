import re

import numpy as np
import pytest

from tests.cli.running import exit_code


@pytest.mark.parametrize("place", ["street", "room"])
def test_the_demo_gives_good_fixes_beside_the_truth_among_echoes(place, capfd):
    assert exit_code("demo", "--place", place, "--duration", "1") == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines()[-3:]]
    errors_m, stds_m = np.array(rows, float)[:, 7:9].T
    assert np.all(errors_m < np.minimum(5 * stds_m, 1.0))


def test_the_demo_of_a_survey_ends_in_centimetres(capfd):
    assert exit_code("demo", "--survey", "--duration", "1") == 0
    figures = re.findall(
        r"([\d.]+) m off in the median, and report ([\d.]+)", capfd.readouterr().out
    )
    (_, tape_std_m), (error_m, std_m) = np.array(figures, float)
    assert error_m < 3 * std_m < tape_std_m
