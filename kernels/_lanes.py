"""Short vectors of float64 that take the usual arithmetic, for loops over a hundred rows or so.

LLVM vectorises long loops well, but a short one then spends most of its time on overlap checks and
left-over rows. Here a loop steps by LANES, and its last load is padded:

    for i in range(0, n, LANES):
        sums += load(weights, i, n) * load(y, i, n)
    total = add_up(sums)
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._jit import Floats, fused

LANES = 16
# Whether the registers hold four running sums of lanes, or only two. No result depends on it.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_WIDE_REGISTERS = "+avx512f" in _FEATURES

_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = LanesType()


def _filled(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(blank, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, _positions([0] * LANES))


def _positions(numbers: Any) -> Any:
    return ir.Constant(ir.VectorType(cgutils.int32_t, len(numbers)), list(numbers))


def _define(function: Any, generate: Any) -> None:
    """Let `function` take lanes and lanes, or lanes and a float."""
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(function)(lambda _: lambda a, b: _LANES if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(
            lambda _, builder, __, values: generate(builder, *(_filled(builder, v) for v in values))
        )


_FUSED = {"flags": ["contract"]}
for _function, _generate in {
    operator.add: lambda builder, a, b: builder.fadd(a, b, **_FUSED),
    operator.iadd: lambda builder, a, b: builder.fadd(a, b, **_FUSED),
    operator.sub: lambda builder, a, b: builder.fsub(a, b, **_FUSED),
    operator.mul: lambda builder, a, b: builder.fmul(a, b, **_FUSED),
    operator.truediv: lambda builder, a, b: builder.fdiv(a, b),
    operator.le: lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<=", a, b), _VECTOR),
    min: lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a),
    max: lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a),
}.items():
    _define(_function, _generate)


@intrinsic
def lanes_of(typing_context: Any, value: Any) -> Any:
    """A number in every lane."""
    return _LANES(types.float64), lambda _, builder, __, values: _filled(builder, values[0])


def root(value: Any) -> Any:
    """The square root of lanes or, outside a kernel, of an array."""
    return value**0.5


type_callable(root)(lambda _: lambda value: _LANES if value == _LANES else None)


@lower_builtin(root, _LANES)
def _root(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def choose(typing_context: Any, condition: Any, if_so: Any, if_not: Any) -> Any:
    """`np.where`, of a comparison's lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        holds = builder.fcmp_ordered("!=", values[0], ir.Constant(_VECTOR, None))
        return builder.select(holds, *(_filled(builder, each) for each in values[1:]))

    return _LANES(_LANES, if_so, if_not), generate


@intrinsic
def add_up(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,) = values
        while (half := sums.type.count // 2) > 0:
            halves = _positions(range(half)), _positions(range(half, 2 * half))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, each) for each in halves))
        return builder.extract_element(sums, cgutils.int32_t(0))

    return types.float64(_LANES), generate


@intrinsic
def as_exponent(typing_context: Any, lanes: Any) -> Any:
    """The floats whose exponent field is the low bits of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shifted = builder.shl(builder.bitcast(values[0], _BITS), ir.Constant(_BITS, [52] * LANES))
        return builder.bitcast(shifted, _VECTOR)

    return _LANES(_LANES), generate


def _is_row(array: Any, *dtypes: Any) -> bool:
    return array.dtype in dtypes and (array.ndim, array.layout) == (1, "C")


def _element(context: Any, builder: Any, kind: Any, array: Any, i: Any) -> Any:
    """The address of an array's element i, as a pointer that has no type."""
    data = context.make_array(kind)(context, builder, array).data
    address = builder.gep(data, [i], source_etype=context.get_data_type(kind.dtype))
    address.type = ir.PointerType()  # Numba's own are typed, and llvmlite skips such a cast
    return address


def _vector_of(context: Any, kind: Any) -> Any:
    return ir.VectorType(context.get_data_type(kind.dtype), LANES)


def _as_floats(builder: Any, loaded: Any) -> Any:
    """Counts go into the low bits of 2**52, which is then taken away. AVX2 converts more slowly."""
    if loaded.type == _VECTOR or HAS_WIDE_REGISTERS:
        return loaded if loaded.type == _VECTOR else builder.uitofp(loaded, _VECTOR)
    large = ir.Constant(_VECTOR, [2.0**52] * LANES)
    bits = builder.or_(builder.zext(loaded, _BITS), builder.bitcast(large, _BITS))
    return builder.fsub(builder.bitcast(bits, _VECTOR), large)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """The address of array[i], whether a whole vector lies before `stop`, and which lanes do."""
    array, i, stop = values[:3]
    left = builder.sub(stop, i)
    inside = builder.icmp_signed(
        "<", ir.Constant(_BITS, list(range(LANES))), _filled(builder, left)
    )
    address = _element(context, builder, signature.args[0], array, i)
    return address, builder.icmp_signed(">=", left, left.type(LANES)), inside


def _masked(builder: Any, name: str, vector: Any, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.masked.{name}.v{LANES}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def load(typing_context: Any, array: Any, i: Any, stop: Any) -> Any:
    """``array[i : i + LANES]`` of floats or counts, with zeros from `stop` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, is_whole, inside = _locate(context, builder, signature, values)
        vector = _vector_of(context, signature.args[0])
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=1, typ=vector), result)
            with part:
                arguments = address, cgutils.int32_t(1), inside, ir.Constant(vector, None)
                builder.store(_masked(builder, "load", vector, vector, *arguments), result)
        loaded = builder.load(result, typ=vector)
        return _as_floats(builder, loaded)

    signature = _LANES(array, types.int64, types.int64)
    return (signature, generate) if _is_row(array, types.float64, types.uint8) else None


@intrinsic
def load_whole(typing_context: Any, array: Any, i: Any) -> Any:
    """``array[i : i + LANES]``, all of which exists."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element(context, builder, signature.args[0], *values)
        vector = _vector_of(context, signature.args[0])
        loaded = builder.load(address, align=1, typ=vector)
        return _as_floats(builder, loaded)

    is_row = _is_row(array, types.float64, types.uint8)
    return (_LANES(array, types.int64), generate) if is_row else None


@intrinsic
def store(typing_context: Any, array: Any, i: Any, stop: Any, lanes: Any) -> Any:
    """``array[i : i + LANES] = lanes``, up to `stop`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, is_whole, inside = _locate(context, builder, signature, values)
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(values[3], address, align=8)
            with part:
                arguments = values[3], address, cgutils.int32_t(8), inside
                _masked(builder, "store", _VECTOR, ir.VoidType(), *arguments)

    signature = types.void(array, types.int64, types.int64, _LANES)
    return (signature, generate) if _is_row(array, types.float64) else None


class TallyType(types.Type):
    """Counts of up to TALLIED units, one byte each, that stay in a register."""

    def __init__(self) -> None:
        super().__init__("Tally")


TALLIED = 32
_BYTES, _TALLY = ir.VectorType(ir.IntType(8), TALLIED), TallyType()


@register_model(TallyType)
class _TallyModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _BYTES)


@intrinsic
def empty_tally(typing_context: Any) -> Any:
    return _TALLY(), lambda *_: ir.Constant(_BYTES, None)


@intrinsic
def tally_up(typing_context: Any, tally: Any, table: Any, row: Any) -> Any:
    """The tally plus a row of a table (rows, TALLIED)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.mul(values[2], values[2].type(TALLIED))
        address = _element(context, builder, signature.args[1], values[1], start)
        return builder.add(values[0], builder.load(address, align=1, typ=_BYTES))

    return _TALLY(_TALLY, table, types.uint64), generate


@intrinsic
def store_tally(typing_context: Any, array: Any, i: Any, tally: Any) -> Any:
    """``array[i : i + TALLIED] = tally``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(
            values[2], _element(context, builder, signature.args[0], *values[:2]), align=1
        )

    return (
        (types.void(array, types.int64, _TALLY), generate) if _is_row(array, types.uint8) else None
    )


@intrinsic
def transpose(typing_context: Any, counts: Any, j: Any, out: Any, step: Any) -> Any:
    """For each k below TALLIED, ``out[k * step :][:LANES] = counts[:LANES, j + k]``, of bytes.

    If `counts` has fewer rows, its last is repeated.
    """

    def interleaved(builder: Any, left: Any, right: Any, start: int) -> Any:
        places = (half + start + k for half in (0, LANES) for k in range(LANES // 2))
        pairs = [place + side for place in places for side in (0, TALLIED)]
        return builder.shuffle_vector(left, right, _positions(pairs))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, values[0])
        n_rows, width = cgutils.unpack_tuple(builder, source.shape)
        last, rows = builder.sub(n_rows, n_rows.type(1)), []
        for row in map(n_rows.type, range(LANES)):
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            at = builder.add(builder.mul(row, width), values[1])
            address = _element(context, builder, signature.args[0], values[0], at)
            rows.append(builder.load(address, align=1, typ=_BYTES))
        for _ in range(4):  # four perfect shuffles transpose 16 x 16: here, two such side by side
            pairs = zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True)
            rows = [interleaved(builder, *pair, at) for pair in pairs for at in (0, LANES // 2)]
        for k in range(TALLIED):
            row, start = rows[k % LANES], k - k % LANES
            half = builder.shuffle_vector(row, row, _positions(range(start, start + LANES)))
            at = builder.mul(values[3], values[3].type(k))
            builder.store(
                half, _element(context, builder, signature.args[2], values[2], at), align=1
            )

    is_table = (counts.dtype, counts.ndim, counts.layout) == (types.uint8, 2, "C")
    signature = types.void(counts, types.int64, out, types.int64)
    return (signature, generate) if is_table and _is_row(out, types.uint8) else None


@fused
def total(values: Floats) -> float:
    sums = lanes_of(0.0)
    for i in range(0, len(values), LANES):
        sums += load(values, i, len(values))
    return add_up(sums)


@fused
def short_dot(weights: Floats, values: Floats) -> float:
    """The weighted total of `values`. There may be more weights than values."""
    sums = lanes_of(0.0)
    for i in range(0, len(values), LANES):
        sums += load(weights, i, len(values)) * load(values, i, len(values))
    return add_up(sums)
