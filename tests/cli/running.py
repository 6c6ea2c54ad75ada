"""The command line, run in this process."""

import json

import pytest

from sdr_jpve.cli.app import run
from tests.sites import ROOT

CONFIG = ROOT / "hw_configs" / "loopback.toml"
EXAMPLE = ROOT / "captures" / "roadside.sigmf-meta"
SCENE = ROOT / "captures" / "roadside.toml"


def exit_code(*arguments):
    with pytest.raises(SystemExit) as ended:
        run([str(argument) for argument in arguments])
    return ended.value.code


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
