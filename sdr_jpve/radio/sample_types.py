"""How I and Q are stored as bytes, and their conversion to and from complex64."""

import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals

# Long blocks cost less for each sample, but a live stream would wait for them to fill.
BLOCK_SAMPLES, LIVE_BLOCK_SAMPLES = 1 << 20, 1 << 18

_log = logging.getLogger(__name__)
_NAME = re.compile(r"c(f16|f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")


@dataclass(frozen=True)
class SampleType:
    """Interleaved I and Q, each a `part` that stands for (stored - `zero`) / `full_scale`."""

    part: np.dtype[Any]
    zero: float = 0.0
    full_scale: float = 1.0
    packed: bool = False  # an int32 without its lowest byte, as in 24-bit WAV

    @classmethod
    def of(cls, part: np.dtype[Any]) -> "SampleType":
        """Floats as they are, and integers scaled into -1..1 as SigMF's own library does."""
        half = 1.0 if part.kind == "f" else 2.0 ** (8 * part.itemsize - 1)
        return cls(part, half if part.kind == "u" else 0.0, half)

    @classmethod
    def named(cls, name: str) -> "SampleType":
        """From a SigMF type such as `ci16_be`; little-endian unless it says otherwise."""
        match = _NAME.fullmatch(name.strip().lower())
        if not match:
            raise InputError(f"{name!r:.40} is not a complex type such as cf32, ci16, ci8 or cu8")
        order = ">" if match[2] == "b" else "<"
        return cls.of(np.dtype(f"{order}{match[1][0]}{int(match[1][1:]) // 8}"))

    @classmethod
    def raw(cls, name: str) -> "SampleType":
        """As `named`, but bare cu8 comes from an RTL-SDR, whose zero lies between two codes."""
        named = cls.named(name)
        return cls(named.part, 127.5, 127.5) if named.part == np.uint8 else named

    @property
    def size(self) -> int:
        """Bytes in one complex sample."""
        return 6 if self.packed else 2 * self.part.itemsize

    def parts(self, data: NDArray[np.uint8]) -> Reals:
        """I, Q, I, ... of whole samples as floats. Native float32 is not copied."""
        if self.packed:
            data = np.pad(data.reshape(-1, 3), ((0, 0), (1, 0))).ravel()
        stored = data.view(self.part)
        if self.part.kind == "f":
            return stored.astype(np.float32 if self.part.itemsize <= 4 else float, copy=False)
        parts = stored.astype(np.float32 if self.part.itemsize <= 2 else float)
        parts -= self.zero
        parts /= self.full_scale
        return parts

    def encode(self, samples: Complexes) -> NDArray[np.uint8]:
        """The samples' bytes. Integers are rounded, and clip at full scale."""
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if self.part.kind != "f":
            limits = np.iinfo(self.part)
            precision = np.float32 if self.part == np.int16 else float
            parts = np.multiply(parts, self.full_scale, dtype=precision)
            parts += self.zero
            np.rint(parts, out=parts).clip(limits.min, limits.max, out=parts)
        return parts.astype(self.part, copy=False).view(np.uint8)


CF32 = SampleType.named("cf32")


class Decoder:
    """Bytes to complex64.

    Floats whose powers would overflow or vanish in single precision are brought near 1 by a power
    of two. So are 64-bit integers, numpy's default, whose range no converter fills. Once a stream
    has shown an ordinary level, it is no longer looked at.

    Bytes are signed in some recorders and unsigned in others, and headers get it wrong. Read the
    wrong way, they crowd at both ends of the range and leave its middle empty, as no signal does.
    """

    _ORDINARY_EXPONENT = 20

    def __init__(self, sample_type: SampleType) -> None:
        self._type = sample_type
        self._watching = sample_type.part.kind == "f" or sample_type.part == np.int64
        self._exponent = 0
        self._sign_in_doubt = sample_type.part.itemsize == 1

    def __call__(self, data: NDArray[np.uint8]) -> Complexes:
        if self._sign_in_doubt:
            self._check_sign(data)
        with np.errstate(all="ignore"):
            parts = self._type.parts(data)
            if self._watching:
                self._follow_level(parts)
            if self._exponent:
                parts = np.ldexp(parts, -self._exponent)
            return parts.astype(np.float32, copy=False).view(np.complex64)

    def _check_sign(self, data: NDArray[np.uint8]) -> None:
        unsigned = self._type.part.kind == "u"
        counts = np.bincount(data if unsigned else data ^ 0x80, minlength=256)
        # Without the two extremes, where clipping piles values up.
        ends, middle = counts[1:17].sum() + counts[-17:-1].sum(), counts[112:144].sum()
        if ends > 20 * middle + 50:
            self._type = SampleType.raw("ci8" if unsigned else "cu8")
            found, stated = ("signed", "unsigned") if unsigned else ("unsigned", "signed")
            _log.warning("the samples are %s bytes, not %s ones, and are read so", found, stated)
        self._sign_in_doubt = ends + middle < 100

    def _follow_level(self, parts: Reals) -> None:
        peak = max(parts.max(initial=0), -parts.min(initial=0))
        if not np.isfinite(peak):  # apart, since a mask takes many times as long
            peak = np.abs(parts).max(initial=0, where=np.isfinite(parts))
        if peak:
            exponent = int(np.frexp(peak)[1])
            if abs(exponent - self._exponent) > self._ORDINARY_EXPONENT:
                self._exponent = exponent if abs(exponent) > self._ORDINARY_EXPONENT else 0
            self._watching = self._exponent != 0
