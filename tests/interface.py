"""Describe the public interface, for comparison with that of a release."""

import argparse
import dataclasses
import inspect

import ddadagrad
from ddadagrad.cli.arguments import parser
from ddadagrad.methods.settings import Settings

NEEDS_TORCH = ("ADAGB2", "ResidualStack", "learning_task", "train")
METHODS = {
    "Solver": ("solve",),
    "MeshSolver": ("solve",),
    "Solution": ("gather", "save", "plot"),
    "TaoSolver": ("setFromOptions", "solve"),
    "ADAGB2": ("step",),
}
RECORDS = ("Result", "Solution", "Progress")


def _default(parameter):
    plain = isinstance(parameter.default, str | int | float | tuple | None)
    return (
        repr(parameter.default) if plain else None if parameter.default is parameter.empty else "?"
    )


def _parameters(function):
    every = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name.lower(), _default(each)] for each in every]


def signatures():
    found = {}
    for name in {*ddadagrad.__all__, *NEEDS_TORCH} - {"InputError", *RECORDS}:
        found[name] = _parameters(getattr(ddadagrad, name))
    for name, methods in METHODS.items():
        for method in methods:
            found[f"{name}.{method}"] = _parameters(getattr(getattr(ddadagrad, name), method))
    return dict(sorted(found.items()))


def attributes(name):
    kind = getattr(ddadagrad, name)
    every = {*dir(kind), *(each.name for each in dataclasses.fields(kind))}
    return sorted(each for each in every if not each.startswith("_"))


def flags():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [
            flag for action in command._actions for flag in action.option_strings or [action.dest]
        ]
        for name, command in commands.choices.items()
    }


def described():
    return {
        "signatures": signatures(),
        "attributes": {name: attributes(name) for name in RECORDS},
        "flags": flags(),
        "options": {
            o.name: list(o.metadata.get("choices", ())) for o in dataclasses.fields(Settings)
        },
    }
