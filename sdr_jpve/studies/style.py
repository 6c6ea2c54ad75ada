"""The look that all figures of the studies share, down to their PNG's palette."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from sdr_jpve.studies.files import replace_file

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, INK = "#cc79a7", "#56b4e9", "#222222"

STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "grid.color": "#e3e3e3",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 5.5,
    "figure.constrained_layout.use": True,
}
_DOTS_PER_INCH = 150


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=_DOTS_PER_INCH)
    picture = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(small, "png", optimize=True, dpi=(_DOTS_PER_INCH,) * 2)
    replace_file(path, small.getvalue())
