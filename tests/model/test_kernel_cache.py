import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from sdr_jpve.model.numerics.jit import brief_kernel, kernel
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


TREE = """
import sys
import numpy as np
from sdr_jpve.model.numerics.jit import brief_kernel, kernel
@brief_kernel
def square(x):
    return x * x
@kernel
def inner(values):
    total = 0.0
    for value in values:
        total += square(value) / 3
    return total
@kernel
def outer(values):
    return inner(values) + 1
for name in sys.argv[1:]:
    function = globals()[name]
    result = function(np.sqrt(np.arange(1000.0)))
    print(result.hex(), "cached" if function.stats.cache_hits else "compiled")
"""


def run_tree(folder, *names, prelude="", stderr=subprocess.PIPE, **variables):
    """The last kernel's result and whence it came, and what was said."""
    (folder / "tree.py").write_text(prelude + TREE)
    variables = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(folder / "kept")} | variables
    done = subprocess.run(
        [sys.executable, "-B", folder / "tree.py", *names],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        check=True,
    )
    return *done.stdout.split()[-2:], done.stderr


def test_a_damaged_cache_is_rebuilt_and_gives_the_same_bits(tmp_path):
    result, _, said = run_tree(tmp_path, "inner", "outer")
    assert float.fromhex(result) == pytest.approx(999 * 1000 / 6 + 1)
    assert said.count("compiling") == 1

    (index,) = tmp_path.rglob("*inner*.nbi")
    body, wrapper = sorted(tmp_path.rglob("*outer*.nbc"))
    flipped = bytearray(wrapper.read_bytes())
    flipped[flipped.index(b"ELF" if b"ELF" in flipped else b"cpython") + 1] ^= 1
    wrapper.write_bytes(flipped)
    os.truncate(body, body.stat().st_size // 2)
    index.write_bytes(b"")
    assert run_tree(tmp_path, "outer")[:2] == (result, "compiled")
    assert run_tree(tmp_path, "outer") == (result, "cached", "")

    body.write_bytes(next(tmp_path.rglob("*inner*.nbc")).read_bytes())  # whole, but another's
    wrapper.unlink()
    assert run_tree(tmp_path, "outer")[:2] == (result, "compiled")


def test_a_run_with_no_cache_and_no_other_process_goes_on_and_says_so_once(tmp_path):
    (tmp_path / "__pycache__").touch()  # not even root can make a folder under a file
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__" / "x")
    )
    prelude = "import sys; sys.executable = 'no such program'"
    result, _, said = run_tree(tmp_path, "inner", "outer", prelude=prelude, **nowhere)
    assert float.fromhex(result) == pytest.approx(999 * 1000 / 6 + 1)
    assert said.count("NUMBA_CACHE_DIR") == 1


def test_a_terminal_gets_a_bar_that_grows_and_is_wiped(tmp_path):
    screen, terminal = pytest.importorskip("pty").openpty()
    with os.fdopen(screen, "rb", buffering=0) as shown, os.fdopen(terminal, "wb") as stderr:
        run_tree(tmp_path, "outer", stderr=stderr, TERM="xterm")
        text = shown.read(4096).decode()
    assert re.findall(r"(\d) of at most 3", text) == ["0", "1", "2", "3"]
    assert re.search(r"\r +\r$", text)


@brief_kernel
def _checked(value):
    if value < 0:
        raise ValueError("negative")
    return value


@kernel
def _filled(count):
    return np.ones(_checked(count))


def test_an_error_in_a_kernel_reaches_python():
    with pytest.raises(ValueError, match="negative"):
        _filled(-1)


def test_a_numba_function_of_the_user_may_call_a_kernel():
    assert _filled(2).tolist() == [1, 1]
    assert numba.njit(lambda count: len(_filled(count)) + np.ones(count)[0])(3) == 4
