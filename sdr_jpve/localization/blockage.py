"""Which lines of sight are blocked, though the estimator has found a path in their place.

Among echoes, the strongest one then passes every test of a single frame. Each path is therefore
followed by a hidden Markov model with two states, clear and blocked, which weighs two signs:

    loss   how far the path's SNR lies below its recent level
    delay  how much later than of late the direct path comes, beside the clear panels' paths

Both follow Student's t. In a clear path they scatter as they have lately done, and a blockage adds
its own variance. The direct path needs the second sign, since it has no direction to give an echo
away, and fades as deeply by itself. But a fade makes a path seem early, and an echo is late.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.records import Measurement

_LEVEL_MEMORY_S, _SCATTER_MEMORY_S, _STALE_S = 0.4, 1.0, 3.0
# A blocked path's level gives way, so that a lasting change is accepted in the end. That also lets
# in an echo, so it happens slowly while two other paths can make the fix.
_NEEDED_MEMORY_S, _SPARE_MEMORY_S = 10.0, 50.0
_LOOK_S = 0.04  # frames that are closer than this show the same fade, and count as one
_DEGREES = 4.0
# Beyond these the line of sight is lost among its echoes, so a frame says no more of the scatter.
_MOST_LOSS_DB, _MOST_DELAY_M = 8.7, 3.0
_FIRST_VARIANCE_M2, _LEAST_NOISE_M2 = 0.3, 1e-4


@dataclass(slots=True)
class Scatter:
    """A running mean square. Its first value counts as one frame."""

    variance: float
    most: float
    frames: float = 1.0

    def learn(self, deviation: float, weight: float, trust: float) -> None:
        """From a frame with this weight in the long run, which counts as `trust` frames."""
        self.frames += trust
        squared = min(abs(deviation), self.most) ** 2
        self.variance += max(weight, trust / self.frames) * (squared - self.variance)


@dataclass(slots=True)
class Path:
    """One line of sight, as of the last frame that showed it."""

    level_db: float
    scatter_db: Scatter
    log_odds: float = -math.inf  # that it is blocked
    belief: float = 0.0  # that probability, as the next frame takes it over

    @property
    def blocked(self) -> bool:
        """Whether it is to be left out."""
        return self.log_odds > 0


class _Lag(NamedTuple):
    """The direct path's delay against one panel's path, and the variance of that one's noise."""

    delay_m: float
    noise_m2: float


@dataclass(slots=True)
class _Ranges:
    """What is usual for the direct range less each panel's, in which the clock cancels."""

    scatter_m: Scatter = field(default_factory=lambda: Scatter(_FIRST_VARIANCE_M2, _MOST_DELAY_M))
    gaps_m: dict[int, float] = field(default_factory=dict)

    def lags(self, seen: Measurement, assumed: Assumptions, elapsed_s: float) -> dict[int, _Lag]:
        """Move on at the measured rates. A panel that was not in both frames begins anew."""
        assert seen.lasting is not None
        values, noise = seen.values.tolist(), (seen.covariance - seen.lasting).diagonal().tolist()
        direct, *panels = zip(assumed.range_entries, assumed.rate_entries, strict=True)
        before, self.gaps_m, lags = self.gaps_m, {}, {}
        for n, (own, rate) in enumerate(panels, 1):
            gap_m, closing_mps = values[direct[0]] - values[own], values[direct[1]] - values[rate]
            if not math.isnan(gap_m + closing_mps):
                self.gaps_m[n] = before[n] - closing_mps * elapsed_s if n in before else gap_m
                if n in before:
                    lags[n] = _Lag(gap_m - self.gaps_m[n], max(noise[own], _LEAST_NOISE_M2))
        return lags


class BlockageMonitor:
    """`paths` has 0 for the direct path, and p + 1 for panel p."""

    def __init__(self, assumptions: Assumptions) -> None:
        self._assumptions, self._fitted = assumptions, assumptions.fitted.blockage
        self._first_variance_db2 = assumptions.fitted.first_variance_db2
        self._time_s, self._ranges = -math.inf, _Ranges()
        self.paths: dict[int, Path] = {}

    def follow(self, measurement: Measurement) -> list[int]:
        """Take in the next frame among echoes. Returns the paths that it shows."""
        given_db = enumerate(sight.snr_db for sight in measurement.sights)
        if not (snrs_db := {n: db for n, db in given_db if db is not None and math.isfinite(db)}):
            return []
        elapsed_s, self._time_s = measurement.time_s - self._time_s, measurement.time_s
        if not 0 < elapsed_s < _STALE_S:
            self.paths, self._ranges = {}, _Ranges()
        drops_db = {n: self.paths[n].level_db - db for n, db in snrs_db.items() if n in self.paths}
        lags = self._ranges.lags(measurement, self._assumptions, elapsed_s)
        self._update(drops_db, lags, elapsed_s)
        for n in snrs_db.keys() - drops_db.keys():
            self.paths[n] = Path(snrs_db[n], Scatter(self._first_variance_db2, _MOST_LOSS_DB))
        return list(snrs_db)

    def _update(self, drops_db: dict[int, float], lags: dict[int, _Lag], elapsed_s: float) -> None:
        fitted, weights = self._fitted, {}
        clear = [n for n in drops_db if not self.paths[n].blocked]
        # What several clear paths lose at once, and none keeps, is a rise of the noise.
        common_db = max(min(drops_db[n] for n in clear), 0.0) if len(clear) > 1 else 0.0
        blocked_memory_s = _SPARE_MEMORY_S if len(clear) > 1 else _NEEDED_MEMORY_S
        for n, drop_db in drops_db.items():
            path, loss_db = self.paths[n], drop_db - common_db * (n in clear)
            variance_db2 = path.scatter_db.variance + fitted["calm_db"] ** 2
            evidence = _evidence(loss_db, variance_db2, fitted["loss_db"])
            deviations = [(path.scatter_db, drop_db)]
            if n == 0 and (witnesses := [lags[panel] for panel in clear if panel in lags]):
                delay_m, noise_m2 = _weighted_mean(witnesses)
                delay_m += fitted["early_m_per_db"] * loss_db
                variance_m2 = self._ranges.scatter_m.variance + noise_m2 + fitted["calm_m"] ** 2
                evidence += _evidence(delay_m, variance_m2, fitted["delay_m"])
                deviations.append((self._ranges.scatter_m, delay_m))

            # What an echo taught would make it seem clearer, and so teach more.
            trust = max(1 - 2 * self._believe(path, evidence, elapsed_s), 0.0)
            slowly = (1 - trust) * elapsed_s / blocked_memory_s
            weights[n], weight = (
                -math.expm1(-trust * elapsed_s / memory_s - slowly)
                for memory_s in (_LEVEL_MEMORY_S, _SCATTER_MEMORY_S)
            )
            path.level_db -= weights[n] * drop_db
            for scatter, deviation in deviations:
                scatter.learn(deviation, weight, trust)
        for n, lag in lags.items():
            self._ranges.gaps_m[n] += min(weights.get(0, 0.0), weights.get(n, 0.0)) * lag.delay_m

    def _believe(self, path: Path, evidence: float, elapsed_s: float) -> float:
        """One step of the forward algorithm. Returns the probability that the path is blocked."""
        begins_per_s, look_s = self._fitted["begins_per_s"], max(elapsed_s, _LOOK_S)
        changes_per_s = begins_per_s + self._fitted["ends_per_s"]
        usual = begins_per_s / changes_per_s
        prior = usual + (path.belief - usual) * math.exp(-changes_per_s * look_s)
        path.log_odds = math.log(prior / (1 - prior)) + evidence
        blocked = (1 + math.tanh(path.log_odds / 2)) / 2
        path.belief += elapsed_s / look_s * (blocked - path.belief)
        return blocked


def _weighted_mean(lags: list[_Lag]) -> _Lag:
    noise_m2 = 1 / sum(1 / lag.noise_m2 for lag in lags)
    return _Lag(noise_m2 * sum(lag.delay_m / lag.noise_m2 for lag in lags), noise_m2)


def _evidence(sign: float, clear_variance: float, blocked_std: float) -> float:
    """The log-likelihood ratio for a blockage. A path that is strong or early shows none."""
    clear, blocked = (
        math.log(variance) + (_DEGREES + 1) * math.log1p(max(sign, 0.0) ** 2 / _DEGREES / variance)
        for variance in (clear_variance, clear_variance + blocked_std**2)
    )
    return (clear - blocked) / 2
