"""Every choice of a run, with its check."""

import math
import os
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, TypeVar

from ddadagrad.errors import InputError, unknown_name

Number = TypeVar("Number", int, float)


def _choice(*choices: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


def _number(default: float | None, least: float = 0, *, most: float = math.inf) -> Any:
    return field(default=default, metadata={"kind": float, "least": least, "most": most})


def _count(default: int | None, least: int, *, most: int = 2**63 - 1) -> Any:
    return field(default=default, metadata={"kind": int, "least": least, "most": most})


def _switch(default: bool | None) -> Any:
    return field(default=default, metadata={"kind": bool})


@dataclass(frozen=True)
class Settings:
    """The options of docs/options.md. The defaults written here are the `tuned` preset."""

    method: str = _choice("ml-dd", "ml", "dd", "adagb2")
    preset: str = _choice("tuned", "paper")

    subdomains: int | None = _count(None, 1)
    overlap: int = _count(2, 0)
    schwarz: str = _choice("wras", "as", "ras", "ash", "rash", "wash")
    sync: str = _choice("neighbor", "allreduce")

    tol: float | None = _number(None)
    rtol: float | None = _number(None)
    error_tol: float | None = _number(None, 1e-300)
    max_cycles: int = _count(1_000_000, 0)
    max_time: float = _number(math.inf)

    checkpoint: str | None = field(default=None, metadata={"kind": str})
    checkpoint_every: int | None = _count(None, 1)
    resume: bool = _switch(False)

    # None has the solver find out whether the gradient is noisy.
    stochastic: bool | None = _switch(None)
    noise: float = _number(0.0, most=1e300)
    noise_decay: float = _number(0.0, most=1e300)
    seed: int = _count(0, 0)

    # None, for networks, follows the first gradient's scale.
    varsigma: float | None = _number(0.01, 1e-300, most=1)
    kappa_s: float = _number(4.0, 1, most=1e300)
    kappa_1st: float = _number(1e-4, most=1)
    kappa_2nd: float = _number(10.0, 1)
    kappa_gs: float = _number(0.0, most=1)

    step: str = _choice("chebyshev", "cauchy", "quasi-newton", "rate")
    curvature: str = _choice("complex-step", "difference", "product", "none")
    gamma: float = _number(1.0, 1e-300, most=1e300)
    momentum: float = _number(0.0, most=0.999)
    guard: bool = _switch(True)
    memory: int = _count(3, 0, most=1000)
    nested: bool = _switch(True)

    coarse_model: str = _choice("galerkin", "tau", "plain")
    truncation: bool = _switch(True)
    restriction: str = _choice("average", "scaled")
    factorise: str = _choice("auto", "coarsest", "subdomains")
    direct_solver: str = _choice("auto", "builtin", "mumps")
    levels: int | None = _count(None, 2)
    coarsening: int = _count(2, 2)

    smoothing_steps: int = _count(2, 1)
    coarse_steps: int = _count(3, 1)
    coarsest_steps: int = _count(5, 1)
    local_steps: int = _count(2, 1)
    exchanges: int = _count(1, 1)
    taylor_steps: int = _count(2, 0)

    @property
    def multilevel(self) -> bool:
        """Whether the method uses coarse levels."""
        return self.method in ("ml", "ml-dd")

    @property
    def decomposed(self) -> bool:
        """Whether the method uses subdomains."""
        return self.method in ("dd", "ml-dd")


_RULES = {option.name: option.metadata for option in fields(Settings)}
OPTION_NAMES = tuple(_RULES)


def checked(name: str, value: object) -> Any:
    """Return an option's value in its own type, or refuse it. Text may stand for a number."""
    if name not in _RULES:
        raise unknown_name("option", name, _RULES)
    rule = _RULES[name]
    if "choices" in rule:
        spelled = str(value).strip().lower().replace("_", "-")
        if spelled not in rule["choices"]:
            raise unknown_name(name, value, rule["choices"])
        return spelled
    if rule["kind"] is str:
        if not isinstance(value, str | os.PathLike) or not os.fspath(value):
            raise InputError(f"{name} must be the name of a folder, not {value!r}")
        return os.fspath(value)
    if rule["kind"] is bool:
        if str(value).strip().lower() not in ("true", "false"):
            raise InputError(f"{name} must be true or false, not {value!r}")
        return str(value).strip().lower() == "true"
    if name == "max_cycles" and str(value).strip().lower() == "inf":
        return rule["most"]
    return checked_number(name, value, rule["kind"], rule["least"], rule["most"])


def checked_number(
    name: str, value: object, kind: type[Number], least: float, most: float = math.inf
) -> Number:
    """Return an int or a float within its range, or refuse it."""
    number: Any = value
    if isinstance(value, str):
        try:
            number = int(value) if value.strip().isdecimal() else float(value)
        except ValueError:
            number = math.nan
    is_number = isinstance(number, Real) and not isinstance(number, bool)
    if not is_number or not least <= number <= most or (kind is int and number % 1 != 0):
        lowest = "above 0" if 0 < least < 1e-200 else f"of at least {least:g}"
        highest = f" and at most {most:g}" if most < 1e18 else ""
        what = "a whole number" if kind is int else "a number"
        raise InputError(f"{name} must be {what} {lowest}{highest}, not {value!r}")
    return kind(number)
