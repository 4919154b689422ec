"""Formulas in x, y and z. They are parsed into a tree and interpreted, never run as code."""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.mesh.fields import Field

_LONGEST = 5000
_AXES = ("x", "y", "z")
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_SPELLINGS = {
    "^": "**",
    "\u2212": "-",
    "\u00d7": "*",
    "\u2264": "<=",
    "\u2265": ">=",
    "&&": " and ",
}
_SPELLINGS |= {"||": " or "}
_OF_ONE = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh abs sign floor ceil"
_FUNCTIONS: dict[str, tuple[Any, int]] = {
    name: (getattr(np, name), 1) for name in _OF_ONE.split()
} | {
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
# The signs of left - right that each comparison accepts.
_COMPARISONS: dict[type, tuple[int, ...]] = {
    ast.Lt: (-1,),
    ast.LtE: (-1, 0),
    ast.Eq: (0,),
    ast.NotEq: (-1, 1),
    ast.GtE: (0, 1),
    ast.Gt: (1,),
}
Point = tuple[Array, ...]
Node = float | Callable[[Point], Any]


def parse(text: str, *, condition: bool = False) -> Field:
    """Return a number, or a function of x, y and z if the formula has them."""
    if len(text) > _LONGEST:
        raise InputError(f"the formula has {len(text):,} characters; at most {_LONGEST:,} are read")
    source = text
    for written, meant in _SPELLINGS.items():
        source = source.replace(written, meant)
    try:
        tree = ast.parse(" ".join(source.split()), mode="eval").body
        if condition and not _is_condition(tree):
            raise InputError("it must be a comparison, such as 'x <= 0 and y > 1'")
        node = _compile(tree)
    except InputError as error:
        raise InputError(f"in the formula {text!r}: {error}") from None
    except (SyntaxError, ValueError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"cannot read the formula {text!r}: {reason}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the formula {text[:40]!r}... is nested too deeply") from None
    except ArithmeticError as error:
        raise InputError(f"the formula {text!r} has no finite value: {error}") from None
    return (lambda *point: node(point)) if callable(node) else node


def _is_condition(tree: ast.expr) -> bool:
    if isinstance(tree, ast.BoolOp):
        return all(map(_is_condition, tree.values))
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not):
        return _is_condition(tree.operand)
    return isinstance(tree, ast.Compare)


def _value(node: Node, point: Point) -> Any:
    return node(point) if callable(node) else node


def _apply(function: Any, *nodes: Node) -> Node:
    if any(map(callable, nodes)):
        return lambda point: np.asarray(function(*[_value(node, point) for node in nodes]), float)
    with np.errstate(all="raise", under="ignore"):
        return float(function(*nodes))


def _compare(signs: tuple[int, ...], left: Node, right: Node) -> Node:
    """Mesh generators round coordinates, so values that differ by round-off count as equal."""

    def holds(point: Point) -> Any:
        a, b = _value(left, point), _value(right, point)
        slack = 1e-9 * np.minimum(abs(a), abs(b)) + 1e-10 * sum(map(abs, point))
        return np.isin(np.where(abs(a - b) <= slack, 0, np.sign(a - b)), signs).astype(float)

    return holds


def _compile(tree: ast.expr) -> Node:
    match tree:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name.lower() in _AXES:
            axis = _AXES.index(name.lower())
            return lambda point: point[axis]
        case ast.Name(id=name):
            if name.lower() not in _CONSTANTS:
                raise unknown_name("name", name, [*_AXES, *_CONSTANTS])
            return _CONSTANTS[name.lower()]
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            return _apply(_OPERATORS[type(operator)], _compile(operand))
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _apply(_OPERATORS[type(operator)], _compile(left), _compile(right))
        case ast.BoolOp(op=operator, values=values):
            return _fold(_OPERATORS[type(operator)], list(map(_compile, values)))
        case ast.Compare(ops=operators) if all(type(each) in _COMPARISONS for each in operators):
            sides = list(map(_compile, [tree.left, *tree.comparators]))
            tests = [_COMPARISONS[type(each)] for each in operators]
            return _fold(np.logical_and, list(map(_compare, tests, sides, sides[1:])))
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return _apply(np.where, _compile(test), _compile(body), _compile(otherwise))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _call(name.lower(), list(map(_compile, arguments)))
    raise InputError(
        f"{ast.unparse(tree)!r} is not allowed; use numbers, x, y, z, + - * / ^, comparisons, "
        "'and', 'or', 'not' and functions"
    )


def _fold(function: Any, nodes: list[Node]) -> Node:
    return functools.reduce(functools.partial(_apply, function), nodes)


def _call(name: str, arguments: list[Node]) -> Node:
    if name not in _FUNCTIONS:
        raise unknown_name("function", name, _FUNCTIONS)
    function, count = _FUNCTIONS[name]
    if name in ("min", "max", "hypot") and len(arguments) > count:
        return _fold(function, arguments)
    if len(arguments) != count:
        raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
    return _apply(function, *arguments)
