"""Python's strings, as kernels read them: through its stable C interface, with no copy.

A text is the address of its UTF-8 bytes and their number. It is valid while Python is locked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._jit import fused

lock_python = types.ExternalFunction("PyGILState_Ensure", types.intc())
unlock_python = types.ExternalFunction("PyGILState_Release", types.void(types.intc))


@intrinsic
def utf8_of(typing_context: Any, address: Any) -> Any:
    """The text of the object at an address. Its own address is 0 if the object is no string."""
    text = types.UniTuple(types.int64, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        is_text, data, size = python.string_as_string_and_size(
            builder.inttoptr(values[0], python.pyobj)
        )
        with cgutils.if_unlikely(builder, builder.not_(is_text)):
            python.err_clear()
        return context.make_tuple(builder, text, [builder.ptrtoint(data, size.type), size])

    return text(types.int64), generate


def _reader(n_bits: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.inttoptr(values[0], ir.PointerType())
        bits = builder.load(address, align=1, typ=ir.IntType(n_bits))
        return builder.zext(bits, ir.IntType(64))

    return intrinsic(lambda typing_context, address: (types.uint64(types.int64), generate))


_byte_at, _word_at = _reader(8), _reader(64)


@fused
def eight_bytes(text: tuple[int, int], at: int) -> Any:
    """Those from `at` on, or the last eight, or all that there are: none lies beyond the text."""
    address, size = text
    if size >= 8:
        return _word_at(address + min(at, size - 8))
    word = np.uint64(0)
    for k in range(size):
        word = word << np.uint64(8) | _byte_at(address + k)
    return word
