"""Convert decimal text to doubles, correctly rounded, several times as fast as NumPy does.

A decimal is m·10^e = m·5^e·2^e. While 5^|e| fits in an integer, its product or quotient with m can
be found exactly to more bits than a double has, and is then rounded only once.
"""

import math
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import inlined, kernel

# Eighteen digits fit in a signed 64-bit integer, and so do these powers, with a bit to spare.
_MOST_DIGITS = 18
_FIVES = 5 ** np.arange(27, dtype=np.int64)
_BITS_OF_FIVES = np.array([int(power).bit_length() for power in _FIVES])
_TAB, _RETURN, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE = b"\t\r +-.09"
_EXPONENT_LETTERS = tuple(b"eEdD")


@inlined
def _is_space(letter: int) -> bool:
    return letter == _SPACE or _TAB <= letter <= _RETURN


@inlined
def _rounded(mantissa: int, exponent: int) -> float:
    """Return the double nearest to mantissa·10^exponent, or NaN if that takes longer integers."""
    if mantissa == 0:
        return 0.0
    if abs(exponent) >= len(_FIVES):
        return math.nan
    power = _FIVES[abs(exponent)]
    if exponent >= 0:
        fits = mantissa <= (2**63 - 1) // power
        return math.ldexp(float(mantissa * power), exponent) if fits else math.nan
    (quotient, remainder), room = divmod(mantissa, power), 63 - _BITS_OF_FIVES[-exponent]
    # Long division, until the quotient has three bits beyond a double's 53.
    while quotient < 2**55:
        shift = min(room, 62 - math.frexp(float(quotient))[1])
        digits, remainder = divmod(remainder << shift, power)
        quotient, exponent = quotient << shift | digits, exponent - shift
    # The last bit records that something is left, so that a near tie is not taken for a tie.
    return math.ldexp(float(quotient | 1 if remainder else quotient), exponent)


@kernel
def scan_decimals(text: Array, out: Array, others: Array) -> tuple[int, int]:
    """Write the words' values into `out`, and return the counts of all words and of the others.

    A word that is not a plain decimal of moderate length and size gets a row in `others`, with
    its place in `out` and where it begins and ends. If those rows run out, the first count is -1.
    """
    at = count = other_count = 0
    while True:
        while at < len(text) and _is_space(text[at]):
            at += 1
        if at == len(text):
            return count, other_count
        first, sign = at, -1.0 if text[at] == _MINUS else 1.0
        if text[at] in (_PLUS, _MINUS):
            at += 1
        mantissa = digits = exponent = 0
        has_digit = after_point = False
        while at < len(text) and digits <= _MOST_DIGITS:
            letter: Any = np.int64(text[at])
            if _ZERO <= letter <= _NINE:
                mantissa, has_digit = 10 * mantissa + letter - _ZERO, True
                digits += 1 if mantissa else 0
                exponent -= 1 if after_point else 0
            elif letter == _POINT and not after_point:
                after_point = True
            else:
                break
            at += 1
        if at + 1 < len(text) and text[at] in _EXPONENT_LETTERS:
            direction, written = -1 if text[at + 1] == _MINUS else 1, 0
            at += 2 if text[at + 1] in (_PLUS, _MINUS) else 1
            has_digit = has_digit and at < len(text) and _ZERO <= text[at] <= _NINE
            while at < len(text) and _ZERO <= text[at] <= _NINE and written < 1000:
                letter = np.int64(text[at])
                written, at = 10 * written + letter - _ZERO, at + 1
            exponent += direction * written
        ended = at == len(text) or _is_space(text[at])
        plain = ended and has_digit and digits <= _MOST_DIGITS
        out[count] = math.copysign(_rounded(mantissa, exponent), sign) if plain else math.nan
        if math.isnan(out[count]):
            if other_count == len(others):
                return -1, other_count
            while at < len(text) and not _is_space(text[at]):
                at += 1
            others[other_count, 0], others[other_count, 1], others[other_count, 2] = (
                count,
                first,
                at,
            )
            other_count += 1
        count += 1
