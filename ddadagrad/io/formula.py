"""Formulas in x, y and z. They are parsed into a tree and interpreted, never run as code."""

import ast
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.mesh.fields import Field, Formula

_LONGEST = 5000
_AXES = ("x", "y", "z", "t")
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


@dataclass(frozen=True)
class _Step:
    """Replaces so many values on the stack by one. A number pushes itself, and a name its value."""

    action: Any
    operands: int = 0


@dataclass(frozen=True)
class _Program(Formula):
    """Steps for a stack, so that no length of formula needs recursion."""

    steps: tuple[_Step, ...]
    time: float = 1.0

    def at(self, time: float) -> "_Program":
        return replace(self, time=time) if _Step("t") in self.steps else self

    def __call__(self, x: Array, y: Array, z: Array, spacing: float = math.inf) -> Any:
        named, stack = {"x": x, "y": y, "z": z, "t": self.time}, list[Any]()
        for step in self.steps:
            operands = stack[len(stack) - step.operands :]
            del stack[len(stack) - step.operands :]
            if isinstance(step.action, tuple):
                stack.append(_compared(step.action, operands, abs(x) + abs(y) + abs(z), spacing))
            elif callable(step.action):
                stack.append(np.asarray(step.action(*operands), float))
            else:
                stack.append(named.get(step.action, step.action))
        return stack[0]


def _compared(
    tests: tuple[tuple[int, ...], ...], sides: list[Any], reach: Any, spacing: float
) -> Any:
    """Mesh generators round coordinates, so values that differ by round-off count as equal.

    Far from the origin, that slack would swallow whole cells, so a hundredth of one limits it.
    """
    floor = spacing if spacing < math.inf else 0.0
    precision = np.clip(0.01 * spacing / np.maximum(reach, 1e-200), 1e-15, 1e-9)
    holds: Any = True
    for signs, (a, b) in zip(tests, pairwise(sides), strict=True):
        slack = precision * (np.minimum(abs(a), abs(b)) + 0.1 * (reach + floor))
        holds = holds & np.isin(
            np.where((abs(a - b) <= slack) | (a == b), 0, np.sign(a - b)), signs
        )
    return np.asarray(holds, float)


def parse(text: str, *, condition: bool = False) -> Field:
    """Return a number, or a function of x, y and z if the formula has them."""
    if len(text) > _LONGEST:
        raise InputError(f"the formula has {len(text):,} characters; at most {_LONGEST:,} are read")
    source = text
    for written, meant in _SPELLINGS.items():
        source = source.replace(written, meant)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(source.split()), mode="eval").body
        if condition and not _is_condition(tree):
            raise InputError("it must be a comparison, such as 'x <= 0 and y > 1'")
        steps = _compiled(tree)
    except InputError as error:
        raise InputError(f"in the formula {text!r}: {error}") from None
    except (SyntaxError, ValueError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"cannot read the formula {text!r}: {reason}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the formula {text[:40]!r}... is nested too deeply") from None
    except ArithmeticError as error:
        raise InputError(f"the formula {text!r} has no finite value: {error}") from None
    return steps[0].action if len(steps) == 1 and _is_number(steps[0]) else _Program(tuple(steps))


def _is_condition(tree: ast.expr) -> bool:
    if isinstance(tree, ast.BoolOp):
        return all(map(_is_condition, tree.values))
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not):
        return _is_condition(tree.operand)
    return isinstance(tree, ast.Compare)


def _is_number(step: _Step) -> bool:
    return isinstance(step.action, float)


def _compiled(tree: ast.expr) -> list[_Step]:
    """List the steps, operands first. What is constant is worked out now."""
    steps: list[_Step] = []
    waiting: list[ast.expr | _Step] = [tree]
    while waiting:
        if not isinstance(step := waiting.pop(), _Step):
            action, operands = _meaning(step)
            waiting += [_Step(action, len(operands)), *reversed(operands)]
            continue
        last = steps[len(steps) - step.operands :]
        if callable(step.action) and all(map(_is_number, last)):
            del steps[len(steps) - step.operands :]
            with np.errstate(all="raise", under="ignore"):
                step = _Step(float(step.action(*(each.action for each in last))))
        steps.append(step)
    return steps


def _meaning(tree: ast.expr) -> tuple[Any, list[ast.expr]]:
    match tree:
        case ast.Constant(value=int() | float() as number):
            return float(number), []
        case ast.Name(id=name):
            if name.lower() not in (*_AXES, *_CONSTANTS):
                raise unknown_name("name", name, [*_AXES, *_CONSTANTS])
            return _CONSTANTS.get(name.lower(), name.lower()), []
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [operand]
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [left, right]
        case ast.BoolOp(op=operator, values=values):
            return _folded(_OPERATORS[type(operator)]), values
        case ast.Compare(ops=operators) if all(type(each) in _COMPARISONS for each in operators):
            return tuple(_COMPARISONS[type(each)] for each in operators), [
                tree.left,
                *tree.comparators,
            ]
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return np.where, [test, body, otherwise]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _function(name.lower(), len(arguments)), arguments
    raise InputError(
        f"{ast.unparse(tree)!r} is not allowed; use numbers, x, y, z, t, + - * / ^, "
        "comparisons, 'and', 'or', 'not' and functions"
    )


def _folded(function: Any) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands)


def _function(name: str, given: int) -> Any:
    if name not in _FUNCTIONS:
        raise unknown_name("function", name, _FUNCTIONS)
    function, count = _FUNCTIONS[name]
    if name in ("min", "max", "hypot") and given > count:
        return _folded(function)
    if given != count:
        raise InputError(f"{name} takes {count} argument(s), not {given}")
    return function
