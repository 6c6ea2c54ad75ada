"""The scripts in examples/ are short, use only the public names, and do what they say."""

import ast
import csv
import runpy
import subprocess
import sys
from functools import partial

import pytest

import sdr_jpve
from tests.sites import ROOT

SCRIPTS = "own_estimator", "larger_panel", "scored_route", "test_hardware_in_the_loop"


def path_of(name):
    return ROOT / "examples" / f"{name}.py"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script in this process, and its study at a single point."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sdr_jpve, "study", partial(sdr_jpve.study, sweep={"snr_db": [20]}))

    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(path_of(name)), run_name="__main__")

    return run_script


def ratios(table, method):
    rows = [
        row for row in csv.DictReader(table.read_text().splitlines()) if row["method"] == method
    ]
    return {row["quantity"]: float(row["rmse"]) / float(row["bound"]) for row in rows}


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_is_short_and_uses_only_the_public_names(name):
    text = path_of(name).read_text()
    assert len(text.splitlines()) < 50
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = {getattr(node, "module", None) or alias.name for alias in node.names}
            assert modules <= {"sdr_jpve", "numpy", "pytest", *sys.stdlib_module_names}
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "jpve":
            assert node.attr in sdr_jpve.__all__


def test_an_estimator_of_ones_own_is_near_the_bound(run, tmp_path):
    run("own_estimator", "6")
    found = ratios(tmp_path / "results" / "channel.csv", "Esprit")
    assert len(found) == 6
    # ESPRIT uses only neighbouring subcarriers, so its delays are well above their bounds.
    assert all(0.4 < ratio < (15 if "range" in name else 2) for name, ratio in found.items())
    assert (tmp_path / "results" / "channel.png").stat().st_size > 10_000


def test_the_larger_panel_is_on_its_bound(run, tmp_path, capsys):
    run("larger_panel", "20")
    found = ratios(tmp_path / "results" / "state.csv", "Stage II")
    assert list(found.values()) == pytest.approx([1.0] * 4, abs=0.5)
    assert " 20 dB: 0.0" in capsys.readouterr().out


def test_the_route_is_tracked_and_drawn(run, tmp_path, capsys):
    run("scored_route")
    figures = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    assert float(figures["availability"]) > 0.9
    assert float(figures["position_p90_m"]) < 0.15
    assert (tmp_path / "route.png").stat().st_size > 10_000


def test_the_hardware_in_the_loop_test_passes(tmp_path, monkeypatch):
    monkeypatch.delenv("SOURCE", raising=False)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    command += [f"--basetemp={tmp_path}", path_of("test_hardware_in_the_loop")]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert "1 passed" in done.stdout, done.stdout + done.stderr
