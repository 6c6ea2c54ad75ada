"""The order that an analyser's files are taken in."""

from pathlib import Path

import numpy as np
import pytest

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.analyser.file_order import in_order

ANGLES = np.arange(-10, 10, 2.5)
EIGHT = range(8)


def ordered(names, patterns=8):
    paths = [Path("run", f"{name}.s2p") for name in np.random.default_rng(0).permutation(names)]
    return [path.as_posix()[4:-4] for path in in_order(paths, patterns)]


@pytest.mark.parametrize(
    "names",
    [
        [f"p{n}" for n in range(16)],
        [f"trace-{n}" for n in range(1, 17)],
        [f"beam-{5 * n}" for n in EIGHT],
        [f"Trace ({n})" for n in range(5, 13)],
        [f"el{el}_az{az}" for el in (-24, -18, -6, 0) for az in (5, 10)],
        [f"el{el}_az{az}" for el in (-24, -6) for az in (-10, -5, 0, 5)],
        [f"az_{az}" for az in range(-80, 0, 10)],
        [f"{az}" for az in range(-80, 0, 10)],
        [f"az-{az}" for az in range(-40, 40, 10)],
        [f"az{az:g}" for az in ANGLES],
        [f"{az:+06.2f}deg" for az in ANGLES],
        [f"az{az:g}".replace(".", ",") for az in ANGLES],
        [f"az{az:.1f}".replace(".", "p").replace("-", "m") for az in ANGLES],
        [f"az_{az:+g}".replace("-", "neg").replace("+", "pos") for az in ANGLES],
        [f"{n / 4}" for n in EIGHT],
        [f"{place}.{n}" for place in (1, 2) for n in range(1, 17)],
        [f"pos{place}p{n}" for place in (1, 2) for n in range(16)],
        [f"2024-01-31_12-{n // 3:02}-{n % 3 * 20:02}" for n in EIGHT],
        [f"5.53GHz_v1.2.3_{n}" for n in range(5, 13)],
        [f"{side}_{n}" for side in ("left", "right") for n in EIGHT],
        [f"{n}_el{-6 * n}_az{9 - n}" for n in range(1, 9)],
        [f"{n}_{'random' if n % 4 else 'focus'}" for n in EIGHT],
        [f"{row}{n}" for row in "ab" for n in range(4)],
        [f"p{n}_at{place}" for place in (1, 2, 3) for n in EIGHT],
        [f"rx_{angle}/{n}" for angle in (-3, 9, 12) for n in range(4, 12)],
    ],
    ids=lambda names: names[0],
)
def test_numbers_count_by_their_values(names):
    assert ordered(names) == names


def test_the_order_and_what_is_left_out_are_shown(caplog):
    names = [f"el{el}" for el in range(-24, 24, 6)]
    assert ordered([*names, "thru", "cal1"]) == names
    assert "leaving out cal1.s2p, thru.s2p" in caplog.text
    assert "run: taking 8 files in the order el-24.s2p, el-18.s2p" in caplog.text


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([f"el{el}" for el in range(-48, 0, 6)], "may or may not be a minus sign"),
        ([f"az{az}p{n}" for az in (-10, 0) for n in range(4)], "one number or two"),
        ([*(f"p{n}" for n in range(7)), "p03"], "have the same number"),
        ([f"az{10 * n}_{8 - n}" for n in EIGHT], "different orders"),
        (["one", "two", "three", "four", "five", "six", "seven", "eight"], "more than their"),
        ([f"p{n}" for n in range(9) if n != 4], "missing before p5"),
        ([*(f"p{n}" for n in EIGHT if n != 4), "thru"], "missing before p5.*without thru"),
        ([f"{n}_az{7 * n % 5}" for n in range(9) if n != 4], "missing before 5_az0"),
        ([*(f"p{n}" for n in range(7)), "p3_again"], "without p3_again"),
        ([f"az{5 * n}" for n in EIGHT if n != 4], "missing before az25"),
        (["trace", *(f"trace ({n})" for n in range(1, 8))], "without trace.s2p"),
    ],
)
def test_a_doubt_is_refused_with_its_cause(names, cause):
    with pytest.raises(InputError, match=cause):
        ordered(names)
