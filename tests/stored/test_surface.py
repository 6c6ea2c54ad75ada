"""Programs written for a release keep working. Each release printed its `surface.json`."""

import importlib
import json

import numpy as np
import pytest

import sdr_jpve as jpve
from tests.sites import ROOT
from tests.stored.surface import surface

STORED = ROOT / "tests" / "stored"
RELEASES = {
    version: json.loads((STORED / version / "surface.json").read_text()) for version in ("v1", "v2")
}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("version", RELEASES)
def test_every_name_and_key_is_still_there(today, version):
    assert set(RELEASES[version]["names"]) - set(today["names"]) == set()


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version, s in RELEASES.items() for name in s["calls"]]
)
def test_every_call_and_command_takes_what_it_took(today, version, name):
    old, new = RELEASES[version]["calls"][name], today["calls"][name]
    # What was required may have gained a default. Nothing else may change.
    new = [required if (required := a.partition("=")[0]) in old else a for a in new]
    assert set(old) <= set(new)
    in_order, now_in_order = ([a for a in side if not a.startswith("-")] for side in (old, new))
    assert now_in_order[: len(in_order)] == in_order
    assert [a for a in new if a not in old and "=" not in a and not a.startswith("*")] == []


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("estimation.estimator", ["ChannelEstimator"]),
        ("estimation.paths", ["DELAY", "DOPPLER", "COSINE_X", "COSINE_Y", "BEND", "PATH_SIZE"]),
        ("estimation.tensor", ["TensorStart"]),
        ("model.config", ["load_config"]),
        ("model.jit", ["kernel", "brief_kernel"]),
        ("output.readers", ["read_fixes", "read_measurements"]),
        ("radio.opening", ["open_source", "open_sink"]),
        ("radio.protocol", ["Source", "Sink"]),
        ("simulation.grid", ["GridSimulator"]),
        ("simulation.iq", ["SimulatedSource"]),
        ("simulation.scene", ["DEFAULT_SCENE"]),
    ],
)
def test_the_modules_that_its_manual_showed_still_import(module, names):
    assert set(names) <= set(dir(importlib.import_module(f"sdr_jpve.{module}")))


def test_a_start_of_ones_own_means_what_it_meant():
    estimator = jpve.ChannelEstimator(jpve.load_config(STORED / "v1" / "site.toml"))
    paths = np.array([[-0.3, 0.02, 0, 0, 0], [-0.5, 0.03, -0.4, 0.3, 0.04]])
    released = [119.283629, 154.717059, 3.6353106, 5.4529659, -0.4, 0.3, 0.04, np.nan]
    found = estimator.interpret(jpve.PilotGrid(np.ones((48, 16))), paths)
    np.testing.assert_allclose(found, released, rtol=1e-7)
