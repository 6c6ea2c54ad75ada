"""Saving a figure as PNG, PDF or SVG."""

import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from sdr_jpve.model.errors import InputError, writing
from sdr_jpve.model.files import replace_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Where each format keeps a comment, and the date that would make every copy differ.
_METADATA = {
    "png": ("Comment",),
    "pdf": ("Subject", "CreationDate"),
    "svg": ("Description", "Date"),
}


def figure_format(path: Path, flag: str = "a figure's name") -> str:
    """By the file's extension. Ask before the work, so that a wrong name costs nothing."""
    if (kind := path.suffix.lower()[1:]) not in _METADATA:
        raise InputError(f"{path}: {flag} must end in .png, .pdf or .svg")
    return kind


def save_figure(
    figure: "Figure", path: Path, *, comment: str = "", dpi: int = 150, palette: bool = False
) -> None:
    """Write the whole file or none of it; `-` is a PNG on standard output.

    With a `palette`, a PNG is a third of the size, and has no comment.
    """
    from matplotlib import rc_context

    kind = "png" if str(path) == "-" else figure_format(path)
    comment_key, *dates = _METADATA[kind]
    metadata = dict.fromkeys(dates) | ({comment_key: comment} if comment else {})
    picture = io.BytesIO()
    # Publishers refuse the Type 3 fonts that a PDF has by default.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42, "svg.hashsalt": "sdr-jpve"}):
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(picture, format=kind, dpi=dpi, metadata=metadata)
    if palette and kind == "png":
        from PIL import Image

        small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(picture := io.BytesIO(), "png", optimize=True, dpi=(dpi, dpi))
    if str(path) == "-":
        with writing(path):
            sys.stdout.buffer.write(picture.getvalue())
    else:
        replace_file(path, picture.getvalue())
