"""Set-ups in which something is undetermined, each with a grid among echoes."""

from typing import NamedTuple

import numpy as np

from sdr_jpve import Config, PilotGrid
from sdr_jpve.model.air.schedule_file import format_schedule
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import Reception
from tests.sites import ROOM, ROOM_OF_TWO

CODEBOOKS = "along x", "along y", "diagonal", "two", "repeated", "constant", "whole", "random"
GRIDS = "echoes", "clean", "lost", "noise", "constant", "one cell", "zero", "nan", "huge"
KINDS = "analyser", "sweep of frames", "ideal", "received"


class Degenerate(NamedTuple):
    config: Config
    grid: PilotGrid
    codebooks: list[str]
    point_m: np.ndarray


def draw(seed, folder, codebook, content, kind):
    """The first panel has `codebook`. All that is not named is drawn from `seed`."""
    rng = np.random.default_rng(seed)

    def one_of(*values):
        return values[rng.integers(len(values))]

    stepped, site = kind in KINDS[:2], one_of(ROOM, ROOM, ROOM_OF_TWO)
    count = one_of(8, 11, 16, 33, 48) if site is ROOM else one_of(16, 33)
    subcarriers = one_of(16, 17, 48)
    # The widest steps wrap the delay within the room.
    step_hz = one_of(120e3, 1e6, 5e6, 40e6)
    ris = {"switching": "frame" if stepped else "symbol", "patterns": count, "phase_bits": 0}
    ris |= {"elements": one_of((2, 2), (2, 8), (8, 3), (8, 8)), "codebook": "random"}
    config = site.updated(
        radio={"sample_rate_hz": 64 * step_hz, "shared_reference": one_of(False, True)},
        waveform={
            "fft_size": 64,
            "cyclic_prefix": 32,
            "pilot_subcarriers": subcarriers,
            "pilot_symbols": (count, 1),
        },
        base_station={"position_m": (1.2, one_of(-0.8, 0.0), one_of(1.5, 1.5, 0.4))},
        ris=[ris] * len(site.panels),
    )
    codebooks, tables = [codebook, one_of(*CODEBOOKS)][: len(site.panels)], []
    for panel, name in enumerate(codebooks):
        phases_deg = _phases_deg(rng, name, count, ris["elements"], one_of(2, 2, 360))
        starts = np.arange(count) if stepped else np.r_[0, config.layout.pilot_starts[1:]]
        path = folder / f"{seed}-{panel}.csv"
        path.write_text(format_schedule(starts, phases_deg, config, panel))
        tables.append({"codebook": str(path)})
    config = config.updated(ris=tables)
    point_m = np.array([rng.uniform(1, 4), rng.uniform(-2, 2), one_of(1.5, 1.0)])
    values = _values(rng, config, content, point_m)
    reception = Reception(0, 0.0, 0.0, np.isfinite(values).all(0) | (content == "nan"))
    grid = PilotGrid(
        values, reception=reception if kind == "received" else None, coherent=kind != KINDS[1]
    )
    return Degenerate(config, grid, codebooks, point_m)


def _phases_deg(rng, codebook, count, sides, levels):
    free = rng.integers(levels, size=(count, *sides)) * 360 / levels
    x, y = np.indices(sides)
    phases_deg = {
        "along x": free[:, x, 0],
        "along y": free[:, 0, y],
        "diagonal": rng.uniform(0, 360, (count, 1, 1)) * (x + y),
        "two": free[np.arange(count) % 2],
        "repeated": free[np.arange(count) // 3],
        "constant": free[[0] * count],
        "whole": free[:, 0 * x, 0],  # the whole panel turns as one element
        "random": free,
    }[codebook]
    return phases_deg.reshape(count, -1)


def _values(rng, config, content, point_m):
    """(K, G)"""
    shape = config.layout.num_subcarriers, config.num_patterns
    noise = rng.normal(size=(*shape, 2)) @ [1, 1j]

    def ray(amplitude, length_m, code):
        turns = config.layout.pilot_frequencies_hz * length_m / 299_792_458 + rng.random()
        return amplitude * np.outer(np.exp(-2j * np.pi * turns), code / max(abs(code).max(), 1))

    panels = Panel.every(config)
    direct, steady = rng.choice([0.0, 0.3, 10.0]), np.ones(shape[1])
    direct_m = np.linalg.norm(point_m - panels[0].site.base_m)
    sights, echoes = ray(direct, direct_m, steady), 0
    for panel in panels:
        length_m = panel.site.baseline_m + np.linalg.norm(point_m - panel.site.panel_m)
        sights += ray(1.0, length_m, panel.response(point_m))
        for excess_m in rng.uniform(1, 12, 4):
            image_m = point_m + rng.normal(0, 2, 3)
            echoes += ray(0.2, length_m + excess_m, panel.response(image_m))
            echoes += ray(0.2 * direct, direct_m + excess_m, steady)
    whole = sights + echoes + noise * rng.choice([1e-4, 0.01, 0.1])
    return {
        "echoes": whole,
        "clean": sights,
        "lost": np.where(rng.random(shape[1]) < rng.choice([0.2, 0.6]), np.nan, whole),
        "noise": noise,
        "constant": np.full(shape, 1 + 2j),
        "one cell": np.eye(1, noise.size, rng.integers(noise.size), complex).reshape(shape),
        "zero": np.zeros(shape, complex),
        "nan": np.where(rng.random(shape) < rng.choice([0.003, 1.0]), np.nan, whole),
        "huge": whole * 10.0 ** rng.choice([-200, -30, 30, 200]),
    }[content]
