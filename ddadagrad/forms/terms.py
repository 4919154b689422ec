"""Symbols on which an energy density is run once, to record it and to differentiate it."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ddadagrad.errors import InputError

_recording = ContextVar("recording", default=False)
# The form of the mark that `stiff_strain` puts on a term.
STIFF_STRAIN = "+{}"
# The form of the term that `iterated` makes. It is no source code: the writer spells out a loop.
ITERATED = "{} from {} by {}"


class Term:
    """An operation on terms and floats. Equal terms are one object, so each is computed once.

    `form` is the operation's source code, with a slot for each operand.
    """

    def __init__(self, form: str, operands: tuple[Any, ...]) -> None:
        self.form, self.operands = form, operands

    def __add__(self, other: Any) -> Any:
        return np.add(self, other)

    def __radd__(self, other: Any) -> Any:
        return np.add(other, self)

    def __sub__(self, other: Any) -> Any:
        return np.subtract(self, other)

    def __rsub__(self, other: Any) -> Any:
        return np.subtract(other, self)

    def __mul__(self, other: Any) -> Any:
        return np.multiply(self, other)

    def __rmul__(self, other: Any) -> Any:
        return np.multiply(other, self)

    def __truediv__(self, other: Any) -> Any:
        return np.divide(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return np.divide(other, self)

    def __pow__(self, other: Any) -> Any:
        return np.power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return np.power(other, self)

    def __neg__(self) -> Any:
        return _subtract(0.0, self)

    def __abs__(self) -> Any:
        return _absolute(self)

    def _no_value(self, *_: Any) -> Any:
        raise InputError(
            "an energy density runs on symbols, so it cannot compare them or use the math module; "
            "use NumPy's functions, such as numpy.maximum"
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (_recording.get() and self._no_value())

    __hash__ = object.__hash__
    __bool__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = _no_value

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any) -> Any:
        if method != "__call__" or ufunc.__name__ not in _OPERATIONS:
            known = ", ".join(_OPERATIONS)
            raise InputError(f"an energy density cannot use {ufunc.__name__} (valid: {known})")
        operation = _OPERATIONS[ufunc.__name__]
        if not any(np.ndim(operand) for operand in operands if not isinstance(operand, Term)):
            return operation(*map(_plain, operands))
        each = np.frompyfunc(lambda *row: operation(*map(_plain, row)), len(operands), 1)
        return each(*(np.asarray(operand, dtype=object) for operand in operands))

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a function to an array of objects by calling a method of that name."""
        if name not in _OPERATIONS:
            raise AttributeError(name)
        return functools.partial(_OPERATIONS[name], self)


def _plain(operand: Any) -> Any:
    return operand if isinstance(operand, Term) else float(operand)


@functools.cache
def term(form: str, *operands: Any) -> Term:
    """Return the one term of this form. With no operands it is a symbol, and `form` its name."""
    return Term(form, operands)


def _numbers(*operands: Any) -> bool:
    return not any(isinstance(operand, Term) for operand in operands)


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Term) and value == number


def recorded(density: Callable[..., Any], *arguments: Any, **parameters: Any) -> Term:
    """Run a density on symbols. Meanwhile `==` is refused, as it would pick a branch unseen."""
    token = _recording.set(True)
    try:
        result = density(*arguments, **parameters)
    except TypeError as error:
        raise InputError(f"the energy's density fails on its arguments: {error}") from error
    finally:
        _recording.reset(token)
    if not isinstance(result, Term):
        raise InputError("an energy's density must return one number that depends on the unknown")
    return result


@contextmanager
def comparing() -> Iterator[None]:
    """Allow `==` again, for our own work on terms within a recording."""
    token = _recording.set(False)
    try:
        yield
    finally:
        _recording.reset(token)


def _add(a: Any, b: Any) -> Any:
    return (
        a + b if _numbers(a, b) else b if _is(a, 0) else a if _is(b, 0) else term("{} + {}", a, b)
    )


def _subtract(a: Any, b: Any) -> Any:
    return a - b if _numbers(a, b) else a if _is(b, 0) else term("{} - {}", a, b)


def _multiply(a: Any, b: Any) -> Any:
    if _numbers(a, b):
        return a * b
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else term("{} * {}", a, b)


def _divide(a: Any, b: Any) -> Any:
    return _multiply(a, 1 / b if _numbers(b) else term("1.0 / {}", b))


def _power(base: Any, exponent: Any) -> Any:
    if _numbers(exponent) and exponent % 1 == 0 and 0 <= exponent <= 8:
        return functools.reduce(_multiply, [base] * int(exponent), 1.0)
    return term("np.sqrt({})", base) if _is(exponent, 0.5) else term("{} ** {}", base, exponent)


def _function(name: str) -> Callable[[Any], Any]:
    return lambda a: float(getattr(np, name)(a)) if _numbers(a) else term(f"np.{name}({{}})", a)


def _step(a: Any) -> Any:
    """Judge by the real part alone, so that a complex step passes through a kink's branches."""
    return float(a >= 0) if _numbers(a) else term("1.0 * (({}).real >= 0.0)", a)


def _absolute(a: Any) -> Any:
    return (2.0 * _step(a) - 1.0) * a


def _maximum(a: Any, b: Any) -> Any:
    return _step(a - b) * a + (1.0 - _step(a - b)) * b


def excess_over_log(a: Any) -> Any:
    """Return a - ln(1 + a), as a term whose derivative has no cancellation near zero."""
    return term("{0} - np.log1p({0})", a)


def frozen(a: Any) -> Any:
    """Return the same value, as a term whose derivatives are taken to be zero."""
    return a if _numbers(a) else term("({})", a)


def iterated(symbol: Term, start: Any, change: Any) -> Any:
    """Return the frozen value that a symbol reaches by adding `change`, which depends on it.

    The symbol should be of order one or less. The value is NaN where the changes do not die away.
    """
    return frozen(term(ITERATED, symbol, start, change))


def stiff_strain(a: Any) -> Any:
    """Return the same value, marked as a strain whose modulus may be far above all others.

    The mark changes no value and no derivative. See `Form.model_tangent` for its use.
    """
    return a if _numbers(a) else term(STIFF_STRAIN, a)


def stiff_strains(value: Any) -> list[Term]:
    """List the marked terms within a value."""

    @functools.cache
    def within(each: Any) -> tuple[Term, ...]:
        if _numbers(each):
            return ()
        if each.form == STIFF_STRAIN:
            return (each,)
        return tuple(dict.fromkeys(found for part in each.operands for found in within(part)))

    return list(within(value))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "negative": lambda a: _subtract(0.0, a),
    "square": lambda a: _multiply(a, a),
    "absolute": _absolute,
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    **{name: _function(name) for name in ("sqrt", "exp", "log", "log1p", "sin", "cos", "tanh")},
}

_SUMS = ("{} + {}", "{} - {}")
# Each form's partial derivatives, from the term itself and its operands.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "{} + {}": lambda _, a, b: (1.0, 1.0),
    "{} - {}": lambda _, a, b: (1.0, -1.0),
    "{} * {}": lambda _, a, b: (b, a),
    STIFF_STRAIN: lambda _, a: (1.0,),
    "1.0 / {}": lambda f, a: (-(f * f),),
    "{} ** {}": lambda f, a, b: (b * _power(a, b - 1.0), f * term("np.log({})", a)),
    "np.sqrt({})": lambda f, a: (0.5 / f,),
    "np.exp({})": lambda f, a: (f,),
    "np.log({})": lambda _, a: (1.0 / a,),
    "np.log1p({})": lambda _, a: (1.0 / (1.0 + a),),
    "np.sin({})": lambda _, a: (np.cos(a),),
    "np.cos({})": lambda _, a: (-np.sin(a),),
    "np.tanh({})": lambda f, a: (1.0 - f * f,),
    "1.0 * (({}).real >= 0.0)": lambda _, a: (0.0,),
    "{0} - np.log1p({0})": lambda _, a: (a / (1.0 + a),),
}


@functools.cache
def derivative(of: Any, symbol: Term) -> Any:
    """Differentiate a term or a float."""
    if _numbers(of) or not of.operands or of.form == "({})":
        return float(of is symbol)
    inner = [derivative(operand, symbol) for operand in of.operands]
    if all(part == 0 for part in inner):
        return 0.0
    return dot(_PARTIALS[of.form](of, *of.operands), inner)


@functools.cache
def symbols_in(value: Any) -> frozenset[Term]:
    """Return the symbols from which a value is made."""
    if _numbers(value):
        return frozenset()
    return frozenset().union(*map(symbols_in, value.operands) if value.operands else [[value]])


@functools.cache
def vanishes(value: Any, symbols: frozenset[Term]) -> bool:
    """Say whether sums and products alone show that a value is zero where the symbols are."""
    if _numbers(value) or not value.operands:
        return bool(value == 0 or value in symbols)
    zeros = [vanishes(operand, symbols) for operand in value.operands]
    return any(zeros) if value.form == "{} * {}" else value.form in _SUMS and all(zeros)


def _worked_out(form: str, numbers: list[float]) -> float:
    """Forms are this file's own source code."""
    return float(
        eval(
            form.format(*(f"n[{k}]" for k in range(len(numbers)))),
            {"np": np, "n": np.array(numbers)},
        )
    )


def substituted(value: Any, symbols: dict[Term, Any]) -> Any:
    """Put terms or floats in the place of some symbols, or of any other terms."""
    rebuilders = {"{} + {}": _add, "{} - {}": _subtract, "{} * {}": _multiply}

    @functools.cache
    def rebuilt(each: Any) -> Any:
        if _numbers(each) or not each.operands or each in symbols:
            return symbols.get(each, each)
        operands = [rebuilt(operand) for operand in each.operands]
        if each.form in rebuilders:
            return rebuilders[each.form](*operands)
        return (
            _worked_out(each.form, operands) if _numbers(*operands) else term(each.form, *operands)
        )

    return rebuilt(value)


def dot(first: Any, second: Any) -> Any:
    """Sum the products of two sequences of terms and floats."""
    return functools.reduce(_add, map(_multiply, first, second), 0.0)


def determinant(matrix: Any) -> Any:
    """Expand along the first row."""
    return dot(matrix[0], cofactors(matrix)[0]) if len(matrix) else 1.0


def cofactors(matrix: Any) -> Any:
    """Return the matrix of signed minors."""
    places = range(len(matrix))

    def minor(i: int, j: int) -> Any:
        return determinant([[matrix[r][c] for c in places if c != j] for r in places if r != i])

    return [[(-1) ** (i + j) * minor(i, j) for j in places] for i in places]
