"""The frame number and its check, as the twelve hexadecimal digits that a frame carries."""

import binascii

FRAME_NUMBERS = 1 << 32
DIGIT_VALUES = 16


def encode_header(number: int) -> list[int]:
    """Digits of a 32-bit number and its CRC-16/CCITT-FALSE, most significant first."""
    payload = number.to_bytes(4, "big")
    word = payload + binascii.crc_hqx(payload, 0xFFFF).to_bytes(2, "big")
    return [digit for byte in word for digit in divmod(byte, DIGIT_VALUES)]
