"""The encoding of a text file that a person saved."""

import codecs


def detect_encoding(head: bytes) -> str:
    """Return the codec for mostly ASCII text that starts with `head`. It drops any BOM."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows as a zero in every other byte of ASCII text.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8-sig"


def in_ranges(numbers: list[int], most: int = 12) -> str:
    """Write rising numbers as `0-2, 16, 30-31`, with at most so many ranges."""
    starts = [number for at, number in enumerate(numbers) if numbers[at - 1] != number - 1]
    ends = [
        one for one, after in zip(numbers, [*numbers[1:], None], strict=True) if after != one + 1
    ]
    ranges = [str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True)]
    return ", ".join(ranges[:most]) + (" and more" if len(ranges) > most else "")
