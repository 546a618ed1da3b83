"""Whole columns of numbers spelled as `repr` spells them, by looking up four characters at a time.

A column of cells is a list of "words": arrays of uint32 with an entry for each row, whose four bytes are text.
Every cell starts with a comma, and is filled out with `PAD`, anywhere, to the width of the longest.
"""

import functools
from collections.abc import Sequence

import numpy as np

PAD = 0xFF  # no UTF-8 text holds this byte
Words = list[np.ndarray]
_EMPTY = np.uint32(0xFFFFFFFF)
# Two decimals of up to 15 digits never round to the same float64. So if one of them gives a number back, it is
# the shortest that does, and the one that `repr` prints.
_LIMIT = 1e15
_POWERS = np.array([float(10**power) for power in range(16)])


def pack(cells: Sequence[bytes]) -> np.ndarray:
    """Cells as an array of words by rows."""
    width = max(map(len, cells)) // 4 * 4 + 4
    joined = b"".join([b"," + cell.ljust(width - 1, b"\xff") for cell in cells])
    return np.frombuffer(joined, np.uint32).reshape(len(cells), -1).T


def integers(values: np.ndarray) -> Words:
    """The cells of an integer column."""
    if int(values.min()) <= -(2**63) or int(values.max()) >= 2**63:
        return list(pack([b"%d" % value for value in values.tolist()]))
    return _whole(np.abs(values.astype(np.int64, copy=False)), values < 0)


def floats(values: np.ndarray) -> Words:
    """The cells of a float64 column, blank for NaN. Long numbers, and those with an exponent, go through `repr`."""
    size = np.abs(values)
    with np.errstate(all="ignore"):
        sample = size[:: max(1, size.size // 200)]
        decimals = int(_scaled(sample, _POWERS[:, None])[1].sum(axis=1).argmax())
        scaled, exact = _scaled(size, _POWERS[decimals])
    others = np.flatnonzero(~exact)
    scaled[others] = 0
    number = scaled.astype(np.int64)
    whole = number // 10**decimals
    words = _whole(whole, np.signbit(values)) + _fraction(number - whole * 10**decimals, decimals)
    if others.size:
        missing = np.isnan(values[others])
        spelled = [repr(value).encode() for value in values[others[~missing]].tolist()]
        for rows, cells in ((others[missing], [b""]), (others[~missing], spelled)):
            if rows.size:
                _overwrite(words, rows, pack(cells))
    return words


def _scaled(size: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`size` times a power of ten as whole numbers, and where those hold exactly the digits of `repr`."""
    scaled = np.rint(size * power)
    return scaled, (scaled / power == size) & (scaled < _LIMIT) & ((size >= 1e-4) | (size == 0))


def _overwrite(words: Words, rows: np.ndarray, cells: np.ndarray) -> None:
    words += [np.full(len(words[0]), _EMPTY) for _ in range(len(cells) - len(words))]
    for at, word in enumerate(words):
        word[rows] = cells[at] if at < len(cells) else _EMPTY


def _whole(number: np.ndarray, negative: np.ndarray) -> Words:
    """The comma, the sign and the first two digits in one word, and four digits in each further one."""
    words: Words = []
    for _ in range((len(str(number.max())) + 1) // 4):
        higher = number // 10_000
        # Up to 9999 the index is the number itself. Beyond, it is in the half of the table with all four digits.
        index = np.minimum(number, number - (higher - 1) * 10_000)
        words.append(_leading(units=not words).take(index))
        number = higher
    words.append(_opening(units=not words).take(number * 2 + negative))
    return words[::-1]


def _fraction(number: np.ndarray, decimals: int) -> Words:
    """The point and three decimals in one word, and four in each further one, without the zeros at the end."""
    further = decimals // 4
    number = number * 10 ** (3 + 4 * further - decimals)
    words: Words = []
    for place in range(further, -1, -1):
        table = _trailing(point=not words)
        if place:
            group = number // 10_000**place
            number = number - group * 10_000**place
            words.append(table.take(group + (number > 0) * (table.size // 2)))
        else:
            words.append(table.take(number))
    return words


def _four_digits() -> np.ndarray:
    """The characters of 0000 to 9999, one number to a row."""
    return (np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10 + ord("0")).astype(np.uint8)


def _words(characters: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(characters).view(np.uint32).ravel()


@functools.cache
def _leading(*, units: bool) -> np.ndarray:
    """0 to 9999 without leading zeros, and then with them. A zero in the place of the `units` stays."""
    full = _four_digits()
    bare = np.where(np.arange(10_000)[:, None] < [1000, 100, 10, 0 if units else 1], np.uint8(PAD), full)
    return _words(np.vstack([bare, full]))


@functools.cache
def _opening(*, units: bool) -> np.ndarray:
    """A comma and 0, -0, 1, -1 and so on to -99."""
    characters = np.repeat(_leading(units=units)[:100], 2).view(np.uint8).reshape(-1, 4)
    characters[:, 0], characters[1::2, 1] = ord(","), ord("-")
    return _words(characters)


@functools.cache
def _trailing(*, point: bool) -> np.ndarray:
    """0000 to 9999, or .000 to .999, without trailing zeros, and then with them. The first decimal stays."""
    full = _four_digits()[: 1000 if point else None]
    bare = np.where(np.arange(len(full))[:, None] % [10_000, 1000, 100, 10] == 0, np.uint8(PAD), full)
    if point:
        bare[:, 0], full[:, 0], bare[:, 1] = ord("."), ord("."), full[:, 1]
    return _words(np.vstack([bare, full]))
