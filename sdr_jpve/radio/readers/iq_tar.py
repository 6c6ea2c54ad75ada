"""Rohde & Schwarz's iq.tar: bare samples, and an XML file that describes them."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import PureWindowsPath
from xml.etree import ElementTree

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.contents import Chunks, Contents, Hints, Segment, interleaved
from sdr_jpve.radio.readers.streams import Opened, open_bytes
from sdr_jpve.radio.sample_types import CF32, SampleType

SIGNATURE = rb"[^\0]*<RS_IQ_TAR_FileFormat"

_TYPES = ("int8", "int16", "int32", "float32", "float64")
_MAX_XML_BYTES = 1 << 24

_log = logging.getLogger(__name__)


def read_unpacked(xml: Opened, hints: Hints) -> Contents:
    """The XML file of an archive that was unpacked, with the samples beside it."""

    def beside(name: str) -> Opened | None:
        path = xml.path.parent / name
        return open_bytes([path], xml.resources) if path.is_file() else None

    return read_iq_tar(xml, beside)


def read_iq_tar(xml: Opened, find: Callable[[str], Opened | None]) -> Contents:
    """The samples that `xml` describes. `find` opens a file by its name, if it is there."""
    try:
        root = ElementTree.fromstring(xml.read_at(0, _MAX_XML_BYTES).strip(b"\0 \r\n"))
    except ElementTree.ParseError as error:
        raise InputError(f"{xml.name.name} is damaged: {error}") from None
    form, kind = (_text(root, key).lower() for key in ("Format", "DataType"))
    if form not in ("complex", "polar"):
        raise InputError(f"its Format is {form!r:.40}, not complex I and Q")
    if kind not in _TYPES:
        raise InputError(f"its DataType is {kind!r:.40}, not one of {', '.join(_TYPES)}")
    name = PureWindowsPath(_text(root, "DataFilename")).name
    if (data := find(name)) is None:
        raise InputError(f"its samples, {name!r:.80}, are missing")
    stored = SampleType.of(np.dtype(kind).newbyteorder("<"))
    channels = math.ceil(_number(root, "NumberOfChannels") or 1)
    count = (data.size or 0) // (channels * stored.size)
    if (stated := int(_number(root, "Samples") or count)) > count:
        _log.warning("%s: cut short; it holds %d of its %d samples", xml.path, count, stated)
    segments = [Segment(0, min(count, stated))]
    rate_hz, centre_hz = _number(root, "Clock"), _number(root, "CenterFrequency")
    contents = interleaved(data, stored, segments, rate_hz, centre_hz, channels)
    if form == "complex":
        return contents

    def from_polar(segment: Segment, channel: int) -> Chunks:
        for chunk in contents.read(segment, channel):
            magnitude, phase_rad = chunk.view(stored.part).reshape(-1, 2).T
            yield CF32.encode(magnitude * np.exp(1j * phase_rad))

    return replace(contents, read=from_polar, sample_type=CF32)


def _text(root: ElementTree.Element, key: str) -> str:
    """Each instrument keeps the centre at a depth of its own, so any will do after the top."""
    return (root.findtext(f"{{*}}{key}") or root.findtext(f".//{{*}}{key}") or "").strip()


def _number(root: ElementTree.Element, key: str) -> float | None:
    """None for zero, which is written for a centre that is not known."""
    text = _text(root, key)
    try:
        if 0 <= (number := float(text or 0)) < math.inf:
            return number or None
    except ValueError:
        pass
    raise InputError(f"its {key} is {text!r:.40}, not a positive number")
