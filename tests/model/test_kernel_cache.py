import subprocess
import sys

from tests.sites import ROOT

CALLEE = """
from typing import NamedTuple
from sdr_jpve.model.numerics.jit import kernel
FACTOR = 2
class Pair(NamedTuple):
    first: int
    second: int
@kernel
def scaled(x):
    return FACTOR * x
"""
CALLERS = """
from sdr_jpve.model.numerics.jit import kernel
from . import callee
from .callee import Pair, scaled
@kernel
def by_name(x):
    return scaled(x)
@kernel
def by_module(x):
    return callee.FACTOR * x
@kernel
def by_field(pair):
    return pair.first
for function, argument in (by_name, 10), (by_module, 10), (by_field, Pair(1, 2)):
    print(function(argument), "cached" if function.stats.cache_hits else "compiled")
"""


def test_a_kernel_is_compiled_again_only_when_something_that_it_uses_has_changed(tmp_path):
    def run(callee, callers=CALLERS):
        (tmp_path / "ours" / "callee.py").write_text(callee)
        (tmp_path / "ours" / "callers.py").write_text(callers)
        script = f"import sys; sys.path[:0] = {[str(tmp_path), str(ROOT)]}; import ours.callers"
        output = subprocess.check_output([sys.executable, "-B", "-c", script], text=True)
        return output.splitlines()

    (tmp_path / "ours").mkdir()
    assert run(CALLEE) == ["20 compiled", "20 compiled", "1 compiled"]
    squared = CALLEE.replace("FACTOR * x", "FACTOR * x * x")
    assert run(squared, "UNUSED = 1" + CALLERS) == ["200 compiled", "20 cached", "1 cached"]
    changed = squared.replace("= 2", "= 3").replace("first", "x").replace("second", "first")
    assert run(changed) == ["300 compiled", "30 compiled", "2 compiled"]
