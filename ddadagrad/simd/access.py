"""Moving lanes to and from flat arrays of doubles, singles or flags.

An array may hold `size` values a node, of which `part` picks one. See bundles.py for bundles.
Indices are checked only in a kernel that has Numba's `boundscheck` on, as all have with
DDADAGRAD_CHECKED=1. Unlike in NumPy, a negative index is out of range.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ddadagrad.simd.lanes import DOUBLES, LANES, intrinsic, lanes_type, vector_of

SCATTERED = 2**31
_INT = cgutils.intp_t


class _Memory:
    """Emits loads and stores on one array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder, self.data, self.length = builder, array.data, array.nitems
        self.vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
        self._context = context
        self.checked: bool = context.enable_boundscheck

    def check(self, index: Any, count: Any, name: str) -> None:
        """In a checked kernel, raise IndexError unless 0 <= index < count."""
        if not self.checked:
            return
        builder = self.builder
        below = builder.icmp_signed("<", index, _INT(0))
        above = builder.icmp_signed(">=", index, count)
        with builder.if_then(builder.or_(below, above), likely=False):
            message = f"a vector access's {name} is out of range"
            self._context.call_conv.return_user_exc(builder, IndexError, (message,))

    def _address(self, at: Any) -> Any:
        self.check(at, self.length, "index")
        return self.builder.gep(self.data, [at], inbounds=True)

    def _run(self, at: Any) -> Any:
        if self.checked:
            self.check(self.builder.add(at, _INT(LANES - 1)), self.length, "index")
        return self.builder.bitcast(self._address(at), self.vector.as_pointer())

    def _widened(self, vector: Any) -> Any:
        whole = isinstance(self.vector.element, ir.IntType)
        return (self.builder.uitofp if whole else self.builder.fpext)(vector, DOUBLES)

    def index(self, at: Any) -> Any:
        return self.builder.zext(self.builder.load(self._address(at)), _INT)

    def prefetch(self, at: Any) -> None:
        hints = [cgutils.int32_t(hint) for hint in (0, 2, 1)]  # to be read, soon, as data
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [cgutils.int32_t] * 3)
        called = cgutils.get_or_insert_function(self.builder.module, shape, "llvm.prefetch.p0")
        address = self.builder.bitcast(self.builder.gep(self.data, [at]), cgutils.voidptr_t)
        self.builder.call(called, [address, *hints])

    def load_run(self, at: Any) -> Any:
        return self._widened(self.builder.load(self._run(at), align=1))

    def load_each(self, places: list[Any]) -> Any:
        values = [self.builder.load(self._address(at)) for at in places]
        return self._widened(vector_of(self.builder, values))

    def store_run(self, at: Any, vector: Any) -> None:
        self.builder.store(self.builder.fptrunc(vector, self.vector), self._run(at), align=1)

    def store_each(self, places: list[Any], vector: Any, *, adding: bool) -> None:
        """Go one lane at a time, since places may repeat; the first lane is stored last."""
        builder, narrow = self.builder, self.builder.fptrunc(vector, self.vector)
        for lane in reversed(range(LANES)):
            value, address = (
                builder.extract_element(narrow, _INT(lane)),
                self._address(places[lane]),
            )
            builder.store(builder.fadd(builder.load(address), value) if adding else value, address)


def _either(builder: Any, usual: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    outcomes = []
    with builder.if_else(usual, likely=True) as branches:
        for branch, emit in zip(branches, (first, second), strict=True):
            with branch:
                outcomes.append((emit(), builder.block))
    if outcomes[0][0] is None:
        return None
    merged = builder.phi(outcomes[0][0].type)
    for outcome in outcomes:
        merged.add_incoming(*outcome)
    return merged


def _signature(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """Type a call, and hand `emit` a `_Memory` for each array."""
    kinds = tuple(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            _Memory(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(kinds, values, strict=True)
        ]
        return emit(builder, *operands) or context.get_dummy_value()

    return result(*kinds), lower


def _on_slice(builder: Any, array: _Memory, place: Any, run: Any, each: Any) -> Any:
    """The last slice may be short. Its spare lanes then stand for the last node."""
    number, size, part = place
    first = builder.mul(number, _INT(LANES))
    inside = builder.icmp_signed("<=", builder.add(first, _INT(LANES)), array.length)
    if array.checked:
        # A slice beyond the end would otherwise pass, with all its lanes on the last node.
        array.check(builder.mul(first, size), array.length, "slice")
        array.check(part, size, "part")

    def places() -> list[Any]:
        # As vector arithmetic, this stays out of the usual path.
        lanes = ir.VectorType(_INT, LANES)(list(range(LANES)))
        firsts, sizes, lasts = (
            vector_of(builder, [value] * LANES)
            for value in (first, size, builder.sub(array.length, size))
        )
        at = builder.mul(builder.add(firsts, lanes), sizes)
        at = builder.select(builder.icmp_signed("<", at, lasts), at, lasts)
        return [builder.add(builder.extract_element(at, _INT(k)), part) for k in range(LANES)]

    plain = builder.and_(inside, builder.icmp_signed("==", size, _INT(1)))
    return _either(builder, plain, lambda: run(first), lambda: each(places()))


def _on_bundle(builder: Any, place: Any, run: Any, each: Any) -> Any:
    bundles, number, size, part = place
    bundles.check(part, size, "part")
    head = bundles.index(number)

    def at(nodes: list[Any]) -> Any:
        return each([builder.add(builder.mul(node, size), part) for node in nodes])

    def consecutive() -> Any:
        nodes = [builder.add(head, _INT(lane)) for lane in range(LANES)]
        plain = builder.icmp_signed("==", size, _INT(1))
        return _either(builder, plain, lambda: run(head), lambda: at(nodes))

    def scattered() -> Any:
        return at([bundles.index(builder.add(head, _INT(k - SCATTERED))) for k in range(LANES)])

    return _either(builder, builder.icmp_signed("<", head, _INT(SCATTERED)), consecutive, scattered)


@intrinsic
def load(typing: Any, array: Any, number: Any) -> Any:
    """Return the array's n-th eight values."""

    def emit(builder: Any, memory: _Memory, n: Any) -> Any:
        return memory.load_run(builder.mul(n, _INT(LANES)))

    return _signature(lanes_type, emit, array, number)


@intrinsic
def store(typing: Any, array: Any, number: Any, vector: Any) -> Any:
    """Overwrite the array's n-th eight values."""

    def emit(builder: Any, memory: _Memory, n: Any, value: Any) -> None:
        memory.store_run(builder.mul(n, _INT(LANES)), value)

    return _signature(types.none, emit, array, number, vector)


@intrinsic
def load_at(typing: Any, array: Any, at: Any) -> Any:
    """Return eight values from any place on."""
    return _signature(lanes_type, lambda _, memory, first: memory.load_run(first), array, at)


@intrinsic
def store_at(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Overwrite eight values from any place on."""

    def emit(builder: Any, memory: _Memory, first: Any, value: Any) -> None:
        memory.store_run(first, value)

    return _signature(types.none, emit, array, at, vector)


@intrinsic
def read(typing: Any, array: Any, number: Any, size: Any, part: Any) -> Any:
    """Return the values at a slice: the n-th eight nodes."""

    def emit(builder: Any, memory: _Memory, *place: Any) -> Any:
        return _on_slice(builder, memory, place, memory.load_run, memory.load_each)

    return _signature(lanes_type, emit, array, number, size, part)


@intrinsic
def write(typing: Any, array: Any, number: Any, size: Any, part: Any, vector: Any) -> Any:
    """Overwrite the values at a slice."""

    def emit(builder: Any, memory: _Memory, *rest: Any) -> None:
        *place, value = rest

        def each(places: list[Any]) -> None:
            memory.store_each(places, value, adding=False)

        _on_slice(builder, memory, place, lambda at: memory.store_run(at, value), each)

    return _signature(types.none, emit, array, number, size, part, vector)


@intrinsic
def gather(typing: Any, array: Any, bundles: Any, number: Any, size: Any, part: Any) -> Any:
    """Return the values at a bundle's nodes."""

    def emit(builder: Any, memory: _Memory, *place: Any) -> Any:
        return _on_bundle(builder, place, memory.load_run, memory.load_each)

    return _signature(lanes_type, emit, array, bundles, number, size, part)


@intrinsic
def add_at(
    typing: Any, array: Any, bundles: Any, number: Any, size: Any, part: Any, vector: Any
) -> Any:
    """Add to the values at a bundle's nodes."""

    def emit(builder: Any, memory: _Memory, *rest: Any) -> None:
        *place, value = rest

        def run(at: Any) -> None:
            memory.store_run(at, builder.fadd(memory.load_run(at), value))

        _on_bundle(builder, place, run, lambda at: memory.store_each(at, value, adding=True))

    return _signature(types.none, emit, array, bundles, number, size, part, vector)


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for a value to be cached; it need not exist. Hardware cannot foresee a mesh's order."""
    return _signature(types.none, lambda _, memory, index: memory.prefetch(index), array, at)


@intrinsic
def prefetch_bundle(typing: Any, array: Any, bundles: Any, number: Any, size: Any) -> Any:
    """Ask for the first value at a bundle to be cached; the bundle need not exist."""

    def emit(builder: Any, memory: _Memory, heads: _Memory, n: Any, stride: Any) -> None:
        head = heads.index(builder.select(builder.icmp_signed("<", n, heads.length), n, _INT(0)))
        memory.prefetch(builder.mul(builder.and_(head, _INT(SCATTERED - 1)), stride))

    return _signature(types.none, emit, array, bundles, number, size)


@intrinsic
def member(typing: Any, bundles: Any, number: Any, lane: Any) -> Any:
    """Return one of a bundle's nodes."""

    def emit(builder: Any, memory: _Memory, n: Any, k: Any) -> Any:
        memory.check(k, _INT(LANES), "lane")
        head = memory.index(n)
        at = builder.add(head, k)
        node = _either(
            builder,
            builder.icmp_signed("<", head, _INT(SCATTERED)),
            lambda: at,
            lambda: memory.index(builder.sub(at, _INT(SCATTERED))),
        )
        return builder.trunc(node, cgutils.int32_t)

    return _signature(types.uint32, emit, bundles, number, lane)
