"""GNU Radio's polymorphic types (PMTs), as its ZeroMQ messages and its files' headers hold them.

A message is bare samples, or a header and stream tags before them. Tags have no length, so each has
to be walked to find the samples.
"""

import struct

_HEADER = struct.Struct("<3sQQ")  # magic and version, index of the first sample, number of tags
_MAGIC = b"\xf0\x5f\x01"
_MAX_VALUES = 1 << 16

# By PMT code: true, false, int32, double, complex, null, uint64, int64.
_SCALAR_BYTES = {0: 0, 1: 0, 3: 4, 4: 8, 5: 16, 6: 0, 11: 8, 13: 8}
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_TRUE, _FALSE = 0, 1
_SYMBOL, _UNIFORM_VECTOR = 2, 10
_PAIRS = (7, 9)  # a dictionary is a chain of pairs
_SEQUENCES = (8, 12)  # vector, tuple
# By element code: u8, s8, u16, s16, u32, s32, u64, s64, f32, f64, c32, c64.
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def header(index: int) -> bytes:
    """What `pass_tags` puts before the samples from `index`, when there are no tags."""
    return _HEADER.pack(_MAGIC, index, 0)


def has_header(payload: memoryview) -> bool:
    """Whether the payload starts as a tagged one does. Samples do by chance, once in 2^24."""
    return payload[: len(_MAGIC)] == _MAGIC


def split_header(payload: memoryview) -> tuple[int, memoryview]:
    """The index of the first sample, and the samples' bytes; `ValueError` if it is damaged."""
    try:
        _, index, tags = _HEADER.unpack_from(payload)
        position, budget = _HEADER.size, _MAX_VALUES
        for _ in range(tags):
            position += 8  # the tag's offset
            pending = 3  # its key, value and source
            while pending:
                position, children = _step(payload, position)
                pending, budget = pending + children - 1, budget - 1
                if pending > budget or position > len(payload):
                    raise ValueError("the tags overrun the message")
    except (struct.error, IndexError):
        raise ValueError("the header is cut short or damaged") from None
    return index, payload[position:]


def read_dictionary(data: bytes) -> dict[str, list[float]]:
    """The numbers under each key, with true as 1 and false as 0; `ValueError` if it is damaged."""
    entries: dict[str, list[float]] = {}
    payload, position = memoryview(data), 0
    try:
        while position < len(payload) and payload[position] in _PAIRS:
            key_at = position + 2  # within the chain's pair, and the entry's own
            position, pending = _step(payload, key_at)[0], 1
            numbers = entries[data[key_at + 3 : position].decode(errors="replace")] = []
            while pending:
                if (code := payload[position]) in _NUMBERS:
                    numbers += struct.unpack_from(_NUMBERS[code], payload, position + 1)
                elif code in (_TRUE, _FALSE):
                    numbers.append(code == _TRUE)
                position, children = _step(payload, position)
                pending += children - 1
    except (struct.error, IndexError):
        raise ValueError("the dictionary is cut short or damaged") from None
    return entries


def _step(payload: memoryview, position: int) -> tuple[int, int]:
    """The position after one PMT's own bytes, and how many PMTs it contains."""
    code, position = payload[position], position + 1
    if code in _SCALAR_BYTES:
        return position + _SCALAR_BYTES[code], 0
    if code == _SYMBOL:
        return position + 2 + struct.unpack_from(">H", payload, position)[0], 0
    if code in _PAIRS:
        return position, 2
    if code in _SEQUENCES:
        return position + 4, struct.unpack_from(">I", payload, position)[0]
    if code == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", payload, position)
        return position + 6 + padding + count * _ELEMENT_BYTES[element], 0
    raise ValueError(f"unknown PMT code {code}")
