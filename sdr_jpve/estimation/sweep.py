"""From frames that each hold one pattern to the grid of a whole sweep."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import CLIPPED_FRAMES
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.records import PilotGrid

_LEAST_UNCLIPPED_SHARE = 0.5  # of a frame's pilots
_LEAST_LAST_PILOT = 0.5  # of the first one's amplitude
_LEAST_FINAL_SHARE = 0.75  # of the patterns, in a sweep that the stream's end cuts short
_OVERSAMPLING = 2
_DELAY_STEPS = 4
_ALIGNING_ROUNDS = 3


@dataclass
class _Sweep:
    first_frame: int
    first_time_s: float
    newest: PilotGrid
    sums: Complexes  # (patterns, K) over each pattern's pilots
    counts: Counter[int]  # of those pilots, by pattern


class SweepAssembler:
    """Gathers the synchronizer's grids into sweeps, for `ris.switching = "frame"`.

    Any `ris.patterns` consecutive frame numbers make a sweep. Its grid is (K, patterns), with
    frame n in column n mod patterns, repeats averaged, and NaN for a pattern that was lost. Every
    column keeps its level, and is turned in phase and delay onto the columns' mean, which is the
    channel without the code. The strongest path of that mean lies at zero delay.
    """

    def __init__(self, config: Config) -> None:
        if not config.stepped:
            raise InputError('only panels with ris.switching = "frame" make sweeps')
        self._patterns, layout = config.num_patterns, config.layout
        self._frame_shape = layout.num_subcarriers, layout.num_pilots
        self.reset()

    def reset(self) -> None:
        """Forget every frame."""
        self.faults: Counter[str] = Counter()
        self._sweep: _Sweep | None = None
        self._run, self._last_closed_frame = 0, -1

    @property
    def progress(self) -> float:
        """The share of the present sweep that has gone by, from 0 to 1."""
        sweep = self._sweep
        return (sweep.newest.frame - sweep.first_frame + 1) / self._patterns if sweep else 0.0

    def feed(self, grid: PilotGrid) -> list[PilotGrid]:
        """Take the next frame, and return the sweeps that it ends."""
        if grid.reception is None or grid.values.shape != self._frame_shape:
            raise InputError("a sweep is assembled from the grids of this set-up's Synchronizer")
        sweeps = []
        if grid.timebase.run != self._run:
            sweeps = self.flush()
            self._run, self._last_closed_frame = grid.timebase.run, -1
        if grid.frame <= self._last_closed_frame:  # a repeat of the frame that ended a sweep
            return sweeps
        if self._sweep and grid.frame >= self._sweep.first_frame + self._patterns:
            sweeps.append(self._close(self._sweep))
        if self._sweep is None:
            sums = np.zeros((self._patterns, len(grid.values)), np.complex64)
            self._sweep = _Sweep(grid.frame, grid.time_s, grid, sums, Counter())
        self._add(self._sweep, grid, grid.reception.usable)
        if self.progress == 1:
            sweeps.append(self._close(self._sweep))
        return sweeps

    def flush(self) -> list[PilotGrid]:
        """The sweep in hand if it has three quarters of its patterns, when no more will follow."""
        sweep, self._sweep = self._sweep, None
        enough = sweep and len(sweep.counts) >= _LEAST_FINAL_SHARE * self._patterns
        return [self._close(sweep)] if sweep and enough else []

    def _add(self, sweep: _Sweep, grid: PilotGrid, usable: Mask) -> None:
        sweep.newest, pattern = grid, grid.frame % self._patterns
        if usable.mean() < _LEAST_UNCLIPPED_SHARE:
            self.faults[CLIPPED_FRAMES] += 1
            return
        total = _summed_in_phase(grid.values.T * usable[:, None])
        # A Pluto stops repeating a frame at any sample, and the silence would lower the level.
        first, last = abs(total.conj() @ grid.values[:, [0, -1]])
        if last < _LEAST_LAST_PILOT * first:
            self.faults["cut frames"] += 1
            return
        if pattern in sweep.counts:
            total = _aligned(total[None], sweep.sums[pattern])[0]
        sweep.sums[pattern] += total
        sweep.counts[pattern] += int(usable.sum())

    def _close(self, sweep: _Sweep) -> PilotGrid:
        self._sweep, self._last_closed_frame = None, sweep.newest.frame
        columns = np.full_like(sweep.sums, np.nan)
        if seen := list(sweep.counts):
            counts = np.array(list(sweep.counts.values()), np.float32)
            columns[seen] = _aligned_to_their_mean(sweep.sums[seen] / counts[:, None])
        return PilotGrid(
            values=columns.T,
            time_s=(sweep.first_time_s + sweep.newest.time_s) / 2,
            frame=sweep.newest.frame,
            timebase=sweep.newest.timebase,
            coherent=False,
        )


def _summed_in_phase(symbols: Complexes) -> Complexes:
    """(K,) the sum of a frame's pilots (G, K), each turned onto the others.

    A frequency offset or phase noise would otherwise lower the level, which is signal here. The
    pilots differ, so what little leaks between subcarriers averages out as noise does.
    """
    spectra = fft.fft(symbols, _OVERSAMPLING * len(symbols), axis=0)
    total = spectra[np.linalg.norm(spectra, axis=1).argmax()]
    for _ in range(2):
        total = np.exp(-1j * np.angle(symbols @ total.conj())) @ symbols
    return np.asarray(total)


def _aligned_to_their_mean(rows: Complexes) -> Complexes:
    """Channels (P, K) with one phase and delay, and their mean's strongest path at zero delay."""
    mean = rows[np.linalg.norm(rows, axis=1).argmax()]
    for _ in range(_ALIGNING_ROUNDS):
        mean = _aligned(rows, mean).mean(0)
    return _aligned(rows, _aligned(mean[None], np.ones_like(mean))[0])


def _aligned(rows: Complexes, reference: Complexes) -> Complexes:
    """Each of `rows` (P, K) times the exp(-j (phase + k step)) that best matches `reference`."""
    products, size = rows * reference.conj(), _OVERSAMPLING * len(reference)
    powers = abs(reference) ** 2
    offsets = np.arange(len(powers), dtype=np.float32)
    offsets -= offsets @ powers / powers.sum()  # which parts the step from the phase
    curvatures = abs(products) @ offsets**2

    def turns(steps_rad: Reals) -> Complexes:
        ramps = np.exp(-1j * np.outer(steps_rad.astype(np.float32), offsets))
        return np.asarray(ramps * np.exp(-1j * np.angle((products * ramps).sum(1)))[:, None])

    cycles = fft.fftfreq(size)[abs(fft.fft(products, size)).argmax(1)]
    steps_rad = 2 * np.pi * cycles
    for _ in range(_DELAY_STEPS):
        steps_rad += (products * turns(steps_rad)).imag @ offsets / curvatures
    return np.asarray(rows * turns(steps_rad))
