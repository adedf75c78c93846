"""Labels to integer codes. Each kernel returns the number of distinct labels, or -1 if it declines.

The hashing kernels number labels as they first appear, and write each one's first row to
`out_first`. They decline when there are more labels than `out_first` holds, a power of two.
"""

from typing import Any

import numpy as np

from ._jit import Ints, Ints1, Kernel, fused, helper, span
from ._strings import eight_bytes, lock_python, unlock_python, utf8_of

_ONE, _HALF = np.uint64(1), np.uint64(32)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@Kernel
def rank_close_keys(keys: Ints1, out_codes: Ints1, out_distinct: Ints1) -> int:
    """Sorted codes for keys in a narrow range. Keys that are their own codes are not copied."""
    low = high = keys[0]
    for i in span(0, len(keys)):
        low, high = min(low, keys[i]), max(high, keys[i])
    if np.uint64(high) - np.uint64(low) > np.uint64(4 * len(keys) + 1024):
        return -1
    code, count = np.zeros(high - low + 1, np.int64), 0
    for i in span(0, len(keys)):
        count += 1 - code[np.uint64(keys[i] - low)]
        code[np.uint64(keys[i] - low)] = 1
        if count == len(code):  # the first rows usually show every label
            break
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
def number_keys(keys: Ints1, out_codes: Ints1, out_first: Ints1) -> int:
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
def _digest(text: tuple[int, int]) -> Any:
    digest = eight_bytes(text, 0)
    for at in range(8, text[1], 8):
        digest = _mixed(digest) ^ eight_bytes(text, at)
    return _mixed(_mixed(digest))


@fused
def _is_same(left: tuple[int, int], right: tuple[int, int]) -> bool:
    if left[1] != right[1]:
        return False
    differences = np.uint64(0)
    for at in range(0, left[1], 8):
        differences |= eight_bytes(left, at) ^ eight_bytes(right, at)
    return bool(differences == 0)


@Kernel
def number_strings(objects: Ints1, out_codes: Ints1, out_first: Ints1) -> int:
    """Codes for Python's strings, read where they lie. It declines any other of the `objects`."""
    slots, texts = np.zeros(2 * len(out_first), np.int64), np.empty((len(out_first), 2), np.int64)
    lock = lock_python()
    count = _number_strings(objects, slots, texts, out_codes, out_first)
    unlock_python(lock)
    return count


@helper
def _number_strings(objects: Ints, slots: Ints, texts: Ints, codes: Ints, first: Ints) -> int:
    mask, count = np.uint64(len(slots) - 1), 0
    latest, code = (0, -1), 0
    for i in span(0, len(objects)):
        text = utf8_of(objects[i])
        if text[0] == 0:
            return -1
        if _is_same(text, latest):  # strata and PSUs come in runs
            codes[i] = code
            continue
        slot = _digest(text) & mask
        while slots[slot]:
            known = np.uint64(slots[slot] - 1)
            if _is_same(text, (texts[known, 0], texts[known, 1])):
                break
            slot = (slot + _ONE) & mask
        if not slots[slot]:
            if count == len(first):
                return -1
            first[count], texts[count, 0], texts[count, 1] = i, text[0], text[1]
            count += 1
            slots[slot] = count
        latest, code = text, slots[slot] - 1
        codes[i] = code
    return count
