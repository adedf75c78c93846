"""Random numbers as a function of (key, position): SplitMix64 (Steele, Lea and Flood 2014).

A word serves as the key of a further stream, which gives seed -> run -> replicate -> position.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ._jit import Kernel, Words1, fused

STREAM_VERSION = 2  # raise it when any draw changes

GAMMA = np.uint64(0x9E3779B97F4A7C15)


@fused
def mix(state: Any) -> Any:
    """SplitMix64's output function; it also works on uint64 arrays, outside Numba."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@fused
def word(key: Any, position: Any) -> Any:
    """Output number `position`, from 0, of the generator seeded with `key`."""
    return mix(key + (np.uint64(position) + np.uint64(1)) * GAMMA)


@Kernel
def derive_keys(keys: Words1, position: int, out: Words1) -> None:
    for s in range(len(keys)):
        out[s] = word(mix(keys[s]), position)


@intrinsic
def wide_product(typing_context: Any, left: Any, right: Any) -> Any:
    """The high and low halves of the 128-bit product of two uint64."""
    halves = types.UniTuple(types.uint64, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, half = ir.IntType(128), ir.IntType(64)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        parts = builder.lshr(product, ir.Constant(wide, 64)), product
        return context.make_tuple(builder, halves, [builder.trunc(part, half) for part in parts])

    return halves(types.uint64, types.uint64), generate


@fused
def index_below(size: Any, bits: Any) -> Any:
    """A uniform index from 64 random bits."""
    return wide_product(bits, np.uint64(size))[0]


_HALF, _LOW = np.uint64(32), np.uint64(0xFFFFFFFF)


@fused
def halves_of(bits: Any) -> tuple[Any, Any]:
    return bits >> _HALF, bits


@fused
def narrow_product(halves: tuple[Any, Any], size: Any) -> tuple[Any, tuple[Any, Any]]:
    """`wide_product` for a size below 2**32, in steps that vectorise. A half has 32 bits."""
    low = (halves[1] & _LOW) * (size & _LOW)
    high = (halves[0] & _LOW) * (size & _LOW) + (low >> _HALF)
    return high >> _HALF, (high, low)
