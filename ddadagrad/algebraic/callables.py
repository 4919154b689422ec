"""A caller's gradient as a model, however untidy the function is."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.model import DivisibleModel, LocalModel
from ddadagrad.errors import InputError
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team


def fitted(answer: Any, size: int, title: str) -> Array:
    """Flatten what a caller's function returned, or refuse it."""
    try:
        values = np.asarray(answer)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "fiuc":
        raise InputError(f"{title} must return an array of numbers, not {type(answer).__name__}")
    if values.size != size:
        raise InputError(
            f"{title} returned the shape {values.shape} for {size} entries: "
            f"the first index that does not match is {min(values.size, size)}"
        )
    return values.ravel()


class UserGradient(DivisibleModel):
    """Calls the functions on copies of x, in the caller's shape, and gives all ranks one answer.

    With `rows`, each rank evaluates its own rows. Otherwise rank 0 evaluates them all, so that a
    noisy gradient cannot lead the ranks apart. With a `seed`, the function also takes a random
    generator; each rank then draws a sample of its own, and all get their mean.
    """

    repeatable = False

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...], team: Team) -> None:
        self.function, self.shape, self.team = function, shape, team
        self.rows: Callable[[Array, Array], Any] | None = None
        self.product: Callable[[Array, Array], Any] | None = None
        self.own_rows: Array | None = None
        self.last = np.zeros(math.prod(shape))
        self.seed: int | None = None
        self.noise = 0.0
        self._held_sample: int | None = None

    @contextmanager
    def on_sample(self, number: int) -> Iterator[None]:
        """Within this context, a seeded gradient uses one sample, apart from the run's own."""
        self._held_sample = number
        try:
            yield
        finally:
            self._held_sample = None

    def note_noise(self, size: float) -> None:
        """Take note of the 2-norm of the gradient's random error."""
        self.noise = size

    @property
    def noise_in_differences(self) -> float:
        """That norm, or zero where the two gradients of a difference have the same error."""
        return 0.0 if self.seed is not None and self._held_sample is not None else self.noise

    def _call(self, point: Array) -> Any:
        if self.seed is None:
            return self.function(point)
        held = self._held_sample is not None
        number = self.samples if self._held_sample is None else self._held_sample
        self.samples += not held
        return self.function(
            point, np.random.default_rng([self.seed, self.team.rank, held, number])
        )

    def evaluate(self, x: Array, rows: Array | None = None) -> Array:
        """Return some rows of the gradient, or all, without communication."""
        point = x.reshape(self.shape).copy()
        if self.rows and rows is not None:
            values = fitted(self.rows(point, rows.copy()), len(rows), "gradient_rows")
        else:
            answer = self._call(point)
            values = fitted(answer, len(x), "the gradient")
            if np.squeeze(answer).shape not in (np.squeeze(point).shape, (len(x),)):
                raise InputError(f"the gradient has the shape {np.shape(answer)}, not {self.shape}")
            values = values if rows is None else values[rows]
        if np.iscomplexobj(values) and not np.iscomplexobj(x):
            values = np.where(values.imag == 0, values.real, np.nan)
        if values.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(values.dtype).eps))
        return values

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        self.last[:] = x.real
        if self.team.size == 1:
            out[:] = self.evaluate(x)
            return
        out.fill(0.0)
        with self.team.together():
            if self.rows and self.own_rows is not None:
                out[self.own_rows] = self.evaluate(x, self.own_rows) if len(self.own_rows) else 0
            elif self.seed is not None:
                out[:] = self.evaluate(x) / self.team.size
            elif self.team.rank == 0:
                out[:] = self.evaluate(x)
        self.team.reduce(out)

    def multiply(self, x: Vector, direction: Vector) -> Array:
        """Return the Hessian's product with a direction, without communication."""
        assert self.product is not None
        arguments = (vector.reshape(self.shape).copy() for vector in (x, direction))
        return fitted(self.product(*arguments), len(x), "hessian_product")

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        out[:] = self.team.from_root(lambda: self.multiply(x, direction))

    def part(self, nodes: Array | None, layout: Layout) -> LocalModel:
        """Return the model on some variables."""
        return GradientPart(
            self, np.arange(layout.size) if nodes is None else layout.variables(nodes)
        )


@dataclass
class GradientPart(LocalModel):
    """A subdomain's rows of the gradient. Variables beyond its ring cannot change them."""

    whole: UserGradient
    nodes: Array

    def __post_init__(self) -> None:
        self.unknowns_evaluated = None if self.whole.rows else len(self.whole.last)

    def _embedded(self, x: Array) -> Array:
        point = self.whole.last.astype(x.dtype)
        point[self.nodes] = x
        return point

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        try:
            out[:] = self.whole.evaluate(self._embedded(x), self.nodes)
        except InputError as error:
            if self.whole.team.size == 1:
                raise
            raise RuntimeError(str(error)) from None  # no other rank knows, so the job must end

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        spread = np.zeros(len(self.whole.last))
        spread[self.nodes] = direction
        out[:] = self.whole.multiply(self._embedded(x), spread)[self.nodes]


def typical_size(x: Vector, lower: Vector, upper: Vector) -> float:
    """Return the mean size of some variables or, if they are all zero, a guess from their box."""
    return float(abs(x).sum() / max(len(x), 1) or min(np.max(upper - lower, initial=0.0), 1.0))


def moved_by(length: Vector | float, x: Vector, lower: Vector, upper: Vector) -> Vector:
    """Move each variable up by a length if that fits, and else to the side with more room."""
    upward = (upper - x >= length) | (upper - x >= x - lower)
    return np.clip(x + np.where(upward, length, -length), lower, upper)


def probe_point(x: Vector, lower: Vector, upper: Vector, relative: float) -> Vector:
    """Return a point near x, in the box, at which every variable that can move has moved."""
    size = relative * np.maximum(abs(x), typical_size(x, lower, upper))
    return moved_by(size, x, lower, upper)


def keeps_imaginary_parts(model: UserGradient, x: Vector, lower: Vector, upper: Vector) -> bool:
    """Compare a complex step with a real difference, a little away from x, where kinks gather."""
    near = probe_point(x, lower, upper, 1e-2)
    base = np.clip(
        x + np.random.default_rng(0).uniform(0.3, 0.7, len(x)) * (near - x), lower, upper
    )
    step = np.clip(base + 1e-3 * (near - base), lower, upper) - base
    difference = np.array(model.evaluate(base + step), dtype=float)
    difference -= model.evaluate(base)
    try:
        with warnings.catch_warnings(action="ignore"):
            derivative = model.evaluate(base + 1e-30j * step).imag / 1e-30
    except (TypeError, ValueError):
        return False
    return bool(np.linalg.norm(derivative - difference) <= 1e-3 * np.linalg.norm(difference))
