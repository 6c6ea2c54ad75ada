"""The schedules of several panels on the command line."""

import numpy as np
import pytest

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import load_config
from tests.cli.running import CONFIG, EXAMPLE, exit_code

SECOND = """
[[ris]]
name = "mast"
position_m = [5.0, 0.0, 0.0]
normal = [0.0, 0.0, -1.0]
x_axis = [1.0, 0.0, 0.0]
elements = [4, 3]
spacing_m = [0.005, 0.005]
"""


@pytest.fixture
def site(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(CONFIG.read_text().replace("[ris]", '[[ris]]\nname = "wall"') + SECOND)
    return path


@pytest.mark.parametrize(("flags", "index"), [([], 0), (["--panel", "mast"], 1)])
def test_each_panel_gets_its_own_schedule(site, flags, index):
    out = site.with_name("schedule.csv")
    assert exit_code("codebook", site, "--out", out, *flags) == 0
    wanted = Schedule.from_config(load_config(site), index).phases_deg
    assert np.loadtxt(out, delimiter=",", skiprows=1)[:, 1:] == pytest.approx(wanted)


def test_an_unknown_panel_is_refused_with_the_names(site, capsys):
    assert exit_code("codebook", site, "--panel", "roof") == 2
    assert (
        "no panel is named 'roof'; the configuration has 'wall', 'mast'" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("codebook", []),
        ("receive", ["--from", EXAMPLE]),
        ("calibrate", ["--at", f"-25,42,-15={EXAMPLE}", "--overwrite"]),
    ],
)
def test_no_panels_own_schedule_is_written_over(site, capsys, command, flags):
    own = site.with_name("mast.csv")
    assert exit_code("codebook", site, "--panel", "mast", "--out", own) == 0
    site.write_text(site.read_text() + 'codebook = "mast.csv"\n')
    kept = own.read_text()
    assert exit_code(command, site, *flags, "--out", own) == 2
    assert "ris.codebook and --out are the same file" in capsys.readouterr().err
    assert own.read_text() == kept


def test_a_built_in_codebook_is_no_file(site, monkeypatch):
    monkeypatch.chdir(site.parent)
    site.write_text(site.read_text() + 'codebook = "random"\n')
    assert exit_code("codebook", site, "--panel", "mast", "--out", "random") == 0
