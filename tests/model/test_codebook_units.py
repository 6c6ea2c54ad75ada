"""Codebooks as labs keep them: states, radians, or the board's hex strings."""

import numpy as np
import pytest

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.errors import InputError
from tests.sites import ROOM

STATES = np.random.default_rng(0).integers(0, 4, (8, 32))
BITS = STATES % 2
COUNT = np.arange(8)


def weights(tmp_path, lines, bits):
    (path := tmp_path / "own.csv").write_text("\n".join(lines))
    ris = {"switching": "frame", "patterns": 8, "elements": (8, 4), "phase_bits": bits}
    return Schedule.from_config(ROOM.updated(ris=ris | {"codebook": str(path)})).weights


def rows(*columns):
    return [",".join(f"{value:.4g}" for value in row) for row in np.column_stack(columns)]


@pytest.mark.parametrize(
    ("lines", "bits"),
    [
        (rows(COUNT, BITS), 1),
        (rows(COUNT, 1 - 2 * BITS), 1),
        (rows(COUNT, np.pi * BITS), 0),
        (rows(COUNT, STATES), 2),
        (rows(COUNT + 1, STATES + 1), 2),
        (rows(STATES), 2),
        (rows(90 * STATES), 2),
        (rows(COUNT, STATES / 4), 2),
        (rows(COUNT, np.pi / 2 * STATES), 2),
        (rows(COUNT, np.pi / 2 * (STATES + 4 * BITS[::-1])), 2),
    ],
)
def test_any_unit_gives_the_same_weights(tmp_path, lines, bits):
    wanted = 1j**STATES if bits == 2 else (-1.0) ** BITS
    np.testing.assert_allclose(weights(tmp_path, lines, bits), wanted, atol=0.01)


def test_a_guessed_unit_is_told_once_and_a_stated_one_is_believed(tmp_path, caplog):
    for _ in range(2):
        weights(tmp_path, rows(COUNT, BITS), 1)
    assert caplog.text.count("taking its phases for states") == 1
    heading = ",".join(["pattern", *(f"x{x}_y{y}_rad" for x, y in np.ndindex(8, 4))])
    found = weights(tmp_path, [heading, *rows(COUNT, 30 * STATES)], 0)
    np.testing.assert_allclose(found, np.exp(30j * STATES))


@pytest.mark.parametrize("form", ["0x{1}", "!0X{1}", "{1}", "{0},0x{1}", "{0};{1};a remark"])
def test_hex_strings_count_in_reading_order_from_the_top_left(tmp_path, form):
    strings = ["80000000", "00000001", "F0F0F0F0", "FFFF0000"] * 2
    found = weights(tmp_path, [form.format(*row) for row in enumerate(strings)], 1)
    on = found.real.reshape(8, 8, 4) < 0
    assert np.argwhere(on[0]).tolist() == [[0, 3]]
    assert np.argwhere(on[1]).tolist() == [[7, 0]]
    assert on[2, :4].all()
    assert on[3, :, 2:].all()
    assert on[2:4].sum() == 32


@pytest.mark.parametrize(
    ("lines", "bits", "cause"),
    [
        (rows(COUNT, BITS), 0, "states, set ris.phase_bits"),
        (rows(COUNT, STATES), 1, "states, set ris.phase_bits"),
        (["0x1C71"] * 8, 1, "line 1: a hex pattern .* 16 bits"),
        (["0x1C711C71"] * 8, 2, "hex pattern .*phase_bits is 2"),
        (rows(COUNT, 180 * BITS[:, 1:]), 1, "32 columns"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, lines, bits, cause):
    with pytest.raises(InputError, match=cause):
        weights(tmp_path, lines, bits)
