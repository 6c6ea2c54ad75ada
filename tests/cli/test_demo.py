import numpy as np
import pytest

from tests.cli.running import exit_code


@pytest.mark.parametrize("place", ["street", "room"])
def test_the_demo_gives_good_fixes_beside_the_truth_among_echoes(place, capfd):
    assert exit_code("demo", "--place", place, "--duration", "1") == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines()[-3:]]
    errors_m, stds_m = np.array(rows, float)[:, 7:9].T
    assert np.all(errors_m < np.minimum(5 * stds_m, 1.0))
