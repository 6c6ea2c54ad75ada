"""The tutorial runs as written and prints what it shows, but for the numbers.

`python -m tools.tutorial` brings those up to date.
"""

import json

import pytest

from tests.cli.running import exit_code
from tools.tutorial import PAGE, excerpt, pictures, run_page


@pytest.mark.long
def test_the_tutorial_runs_in_an_empty_folder(tmp_path, capfd):
    page = PAGE.read_text()
    run_page(page, tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == set(pictures(page))

    runs = tmp_path / "taped.jsonl", tmp_path / "surveyed.jsonl"
    assert exit_code("evaluate", *runs, "--truth", tmp_path / "walk.tum", "--json") == 0
    taped, surveyed = json.loads(capfd.readouterr().out)["runs"]
    assert surveyed["availability"] > 0.9
    assert surveyed["position_median_m"] < taped["position_median_m"] / 2


def test_an_excerpt_takes_the_final_numbers_but_not_new_words():
    printed = "heading\nerror 9 m | 5 frames | running\nerror  -0.25 m | 1,200 frames | done\n"
    assert (
        excerpt("error 1 m ... 3 frames ...\n", printed) == "error  -0.25 m ... 1,200 frames ...\n"
    )
    with pytest.raises(ValueError, match="no line like"):
        excerpt("error 1 cm ...\n", printed)
