"""Labels to integer codes. Each kernel returns the number of distinct labels, or -1 if it declines.

The hashing kernels number labels as they first appear, and write each one's first row to
`out_first`. They decline when there are more labels than `out_first` holds, a power of two.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.cpython.unsafe.numbers import trailing_zeros

from ._jit import OPTIONS, Counts, Ints, Kernel, fused, span

_ONE, _EIGHT, _HALF = np.uint64(1), np.uint64(8), np.uint64(32)
_LOW_BITS, _HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@Kernel
@njit(**OPTIONS)
def rank_close_keys(keys: Ints, out_codes: Ints, out_distinct: Ints) -> int:
    """Sorted codes for keys in a narrow range. Keys that are their own codes are not copied."""
    low = high = keys[0]
    for i in span(0, len(keys)):
        low, high = min(low, keys[i]), max(high, keys[i])
    if np.uint64(high) - np.uint64(low) > np.uint64(4 * len(keys) + 1024):
        return -1
    code = np.zeros(high - low + 1, np.int64)
    for i in span(0, len(keys)):
        code[np.uint64(keys[i] - low)] = 1
    count = 0
    for k in range(len(code)):
        if code[k]:
            code[k], out_distinct[count] = count, low + k
            count += 1
    if low != 0 or count != len(code):
        for i in span(0, len(keys)):
            out_codes[i] = code[np.uint64(keys[i] - low)]
    return count


@fused
def _mixed(word: Any) -> Any:
    word = (word ^ (word >> _HALF)) * _GOLDEN
    return word ^ (word >> _HALF)


@Kernel
@njit(**OPTIONS)
def number_keys(keys: Ints, out_codes: Ints, out_first: Ints) -> int:
    """Codes for any 64-bit keys."""
    slots = np.zeros(2 * len(out_first), np.int64)  # a code plus one
    mask, count = np.uint64(len(slots) - 1), 0
    for i in span(0, len(keys)):
        slot = _mixed(_mixed(np.uint64(keys[i]))) & mask
        while slots[slot] and keys[out_first[slots[slot] - 1]] != keys[i]:
            slot = (slot + _ONE) & mask
        if not slots[slot]:
            if count == len(out_first):
                return -1
            out_first[count] = i
            count += 1
            slots[slot] = count
        out_codes[i] = slots[slot] - 1
    return count


@fused
def _word(text: Counts, at: Any) -> tuple[Any, Any]:
    """Up to eight bytes of a string, and a mark on the zero byte that ends it, if among them."""
    word = np.uint64(0)
    for k in span(0, 8):  # this compiles to one load
        word |= np.uint64(text[at + k]) << (_EIGHT * k)
    end = (word - _LOW_BITS) & ~word & _HIGH_BITS
    return word & (end ^ (end - _ONE)), end


@fused
def _is_same(text: Counts, left: Any, right: Any) -> bool:
    while True:
        word, end = _word(text, left)
        if word != _word(text, right)[0]:
            return False
        if end:
            return True
        left, right = left + _EIGHT, right + _EIGHT


@Kernel
@njit(**OPTIONS)
def number_strings(text: Counts, out_codes: Ints, out_first: Ints) -> int:
    """Codes for strings joined by zero bytes and followed by eight. It declines any other zero."""
    slots = np.zeros(2 * len(out_first), np.int64)
    starts = np.empty(len(out_first), np.uint64)
    mask, count, at = np.uint64(len(slots) - 1), 0, np.uint64(0)
    for i in span(0, len(out_codes)):
        start = at
        digest, end = _word(text, at)
        while not end:
            at += _EIGHT
            word, end = _word(text, at)
            digest = _mixed(digest) ^ word
        at += np.uint64(trailing_zeros(end)) // _EIGHT + _ONE
        slot = _mixed(_mixed(digest)) & mask
        while slots[slot] and not _is_same(text, starts[slots[slot] - 1], start):
            slot = (slot + _ONE) & mask
        if not slots[slot]:
            if count == len(out_first):
                return -1
            out_first[count], starts[count] = i, start
            count += 1
            slots[slot] = count
        out_codes[i] = slots[slot] - 1
    return count if at == np.uint64(len(text) - 7) else -1
