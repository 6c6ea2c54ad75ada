"""What a survey found, in words, as a picture and as a file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from sdr_jpve.commissioning.survey.outlook import Place, best_mark, outlook, residuals
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import site_covariance
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.loading import config_text
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.files import replace_file
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.output.words import printable

_WEAK_SHARE = 0.7  # a quantity is weak if it keeps this share of its prior standard deviation
_HEADING = (
    "# Written by `sdr-jpve survey`. The positions are the tape's; calibrations correct them.\n"
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a survey rests on. The marks' `places` come first, and have `mark_names`."""

    prior: Config
    places: list[Place]
    mark_names: list[str]
    track_m: Reals
    error_m: float  # of a mark


@dataclass(frozen=True, eq=False)
class Survey:
    """`config` is the whole configuration, calibrated. `left_out` says why, for each name.

    `time_offset_s` is a reference trajectory's clock less the transmitter's.
    """

    config: Config
    left_out: dict[str, str]
    notes: list[str]
    time_offset_s: float | None
    _evidence: Evidence

    def save(self, path: str | PathLike[str]) -> None:
        """Write the configuration, which `load_config` reads."""
        text = _HEADING + config_text(self.config, Path(path).parent)
        replace_file(Path(path), text.encode())

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the site and the residuals, before and after, as PNG, PDF or SVG."""
        from sdr_jpve.output.survey_plot import Stage, save_survey_plot

        known = self._evidence
        before, after = [
            Stage(
                Site.of_every_panel(config),
                _anchor_covariances(config),
                residuals(config, known.places),
            )
            for config in (known.prior, self.config)
        ]
        points_m = [place.point_m for place in known.places[: len(known.mark_names)]]
        marks_m = np.reshape(points_m, (-1, 3))
        save_survey_plot(Path(path), _names(self.config), before, after, marks_m, known.track_m)

    def report(self) -> str:
        """Each quantity before and after, what remains weak, and the accuracy to expect."""
        known = self._evidence
        lines, weak = [f"{'':24}{'Before':>22}{'After':>22}"], []
        pairs = zip(_quantities(known.prior), _quantities(self.config), strict=True)
        for (owner, name, values, stds), (*_, new_values, new_stds) in pairs:
            lines += [owner] * (owner not in lines)
            label, unit = name.split(", ")
            for n, axis in enumerate(["x", "y", "z"] if len(values) > 1 else [""]):
                cells = f"{values[n]:z13.3f} +- {stds[n]:5.3f}" if stds[n] < 10 else "unknown"
                after = f"{new_values[n]:z13.3f} +- {new_stds[n]:5.3f}"
                lines.append(
                    f"  {f'{label} {axis}'.strip() + ', ' + unit:22}{cells:>22}{after:>22}"
                )
            if math.hypot(*new_stds) > _WEAK_SHARE * math.hypot(*stds):
                weak.append(f"{label} of {owner[0].lower()}{owner[1:]}")
        lines += ["", *self.notes]
        lines += [f"Left out {printable(name)}: {why}." for name, why in self.left_out.items()]
        if weak:
            lines.append(f"Still weak by itself: {'; '.join(weak)}.")
        before = self.config.model_copy(update={"calibration": known.prior.calibration})
        now, then = outlook(self.config, known.places), outlook(before, known.places)
        lines.append(
            f"Where the terminal was, expect one snapshot to be off by {now.total_m:.3f} m RMS. "
            f"That was {then.total_m:.3f} m, and an exact survey would give {now.exact_m:.3f} m."
        )
        if best := best_mark(self.config, known.places, known.error_m):
            point = ",".join(f"{x:z.1f}" for x in best[0])
            share = f"{best[1]:.0%}" if best[1] > 0.01 else "less than 1%"
            lines.append(f"A mark near {point} would help most: by {share} over the area.")
        return "\n".join(lines)


def _names(config: Config) -> list[str]:
    return ["Base station", *(f"Panel {printable(ris.name)}".strip() for ris in config.panels)]


def _anchor_covariances(config: Config) -> Reals:
    """(1 + P, 3, 3) of the base station's position, and of each panel's."""
    covariance = site_covariance(config)
    firsts = [model.BASE_SHIFT, *map(model.panel_errors, range(len(config.panels)))]
    return np.array([covariance[first : first + 3, first : first + 3] for first in firsts])


def _quantities(config: Config) -> Iterator[tuple[str, str, Reals, Reals]]:
    """Whose it is, its name and unit, its values and their standard deviations."""
    sites, stds = Site.of_every_panel(config), np.sqrt(site_covariance(config).diagonal())
    base, *names = _names(config)
    yield base, "position, m", sites[0].base_m, stds[model.BASE_SHIFT :][:3]
    for panel, (name, site) in enumerate(zip(names, sites, strict=True)):
        own, found = stds[model.panel_errors(panel) :], config.panels[panel].calibration
        yield name, "position, m", site.panel_m, own[model.PANEL_SHIFT :][:3]
        yield (
            name,
            "turn, deg",
            np.array(found.rotation_deg),
            np.degrees(own[model.PANEL_TURN :][:3]),
        )
        yield name, "extra delay, m", np.array([found.extra_delay_m]), own[[model.PANEL_DELAY]]
        yield name, "bow, 1/m", np.array([found.curvature_per_m]), own[[model.PANEL_CURVATURE]]
    if (bias_s := config.localizer.clock_bias_s) is not None:
        yield "Clock", "bias, m", np.array([SPEED_OF_LIGHT_MPS * bias_s]), stds[[model.BIAS_ERROR]]
