"""A level: an iterate in a box, its model and weights, and the schedule that moves it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from ddadagrad.arrays import Array, Vector, allocate, vectors
from ddadagrad.core.model import Curvature, Model
from ddadagrad.core.work import WorkCount
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix


class Subspace(Protocol):
    """A coarse level, or a set of subdomains: what a recursive iteration descends into."""

    parts: int

    def restrict(self, parent: "Level") -> Iterator["Level"]:
        """Yield this rank's lower levels, each started from the parent's iterate."""

    def prolong(self, parent: "Level", moved: int) -> bool:
        """Add their steps to the parent's iterate, unless all calls on all ranks were void."""


TaylorStep = Callable[["Level"], None]


@dataclass(frozen=True)
class Iteration:
    """One entry of a schedule: a descent, with Taylor steps in case it is void, or those alone."""

    taylor_steps: Sequence[TaylorStep]
    subspace: Subspace | None = None


class Level:
    """The state of the recursion on one level.

    `weights` is the paper's w. Variables are scaled by `scaling`, the inverse of the diagonal
    of curvature, and the weights count energy in multiples of `unit`. Both are 1 in the paper.
    """

    def __init__(self, layout: Layout, model: Model, tally: WorkCount) -> None:
        self.layout = layout
        self.model = model
        self.tally = tally
        self.schedule: Sequence[Iteration] = ()
        self.curvature: Curvature | None = None
        self.noise: Callable[[Vector, int], None] | None = None
        # Gives the last three sums of the criticality, if variables differ in their units.
        self.in_own_units: Callable[[Vector, Vector], tuple[float, ...]] | None = None
        # Set where every step lowers the model by construction, which makes the guard idle.
        self.trusted = False
        # Set where the schedule ends in a direct step.
        self.factorised = False
        # The running mean of d since the last restart, if steps have momentum.
        self.mean: Vector | None = None
        # Set on a subdomain: the gradients that its parent has taken.
        self.age = 0
        self.unit = 1.0
        self.stiffening = 0.0
        # Pages that are never written cost no memory, so unused vectors are free.
        self.x, self.g, self.weights, self.scaling, *rest = vectors(10, layout.size)
        self.marked_x, self.marked_g, self.lower, self.upper, self.origin_x, self.origin_g = rest
        # The iterate and the gradient each take turns in two arrays, so a mark costs no copy.
        self._xs, self._gs = (self.x, self.marked_x), (self.g, self.marked_g)
        self.evaluated = False
        self.weighed = False
        self._scratch: dict[type, list[Array]] = {float: [], complex: []}

    @property
    def matrix(self) -> BlockMatrix:
        """B's entries, for the steps and subspaces that settings allow only where it has them."""
        assert self.curvature is not None
        assert self.curvature.matrix is not None
        return self.curvature.matrix

    def scratch(self, count: int, kind: type = float) -> list[Array]:
        """Lend work vectors, the same ones at every call."""
        kept = self._scratch[kind]
        while len(kept) < count:
            kept.append(allocate(self.layout.size, kind, zeroed=True))
        return kept[:count]

    def evaluate(self, x: Array, out: Array) -> None:
        """Call the model, and count the call."""
        self.tally.evaluations += 1
        self.model.gradient(x, out)

    def gradient(self) -> Vector:
        """Return g at the iterate, evaluating it only if the iterate has moved."""
        if not self.evaluated:
            self.g = _writable(self.g, self.marked_g, self._gs)
            self.evaluate(self.x, self.g)
            if self.noise:
                self.noise(self.g, self.tally.evaluations)
            self.evaluated = True
        return self.g

    def renew_curvature(self, *, scaled: bool) -> None:
        """Bring B up to date at the iterate and, if variables are scaled by it, the scaling."""
        if self.curvature:
            self.tally.hessians += not self.curvature.constant
            self.curvature.update(self.x, self.stiffening)
            if scaled:
                self.curvature.write_scaling(self.scaling, *self.scratch(1))

    def mark(self) -> None:
        """Keep the iterate and its gradient, so that the moves that follow can be undone."""
        self.marked_x, self.marked_g = self.x, self.gradient()

    def move(self) -> tuple[Vector, Vector]:
        """Return the iterate, and the array into which the caller must write the next one."""
        source, self.x = self.x, _writable(self.x, self.marked_x, self._xs)
        self.evaluated = self.weighed = False
        return source, self.x

    def undo(self) -> None:
        """Go back to the marked iterate."""
        self.x, self.g = self.marked_x, self.marked_g
        self.evaluated = True

    def borrow(self, x: Vector, g: Vector) -> None:
        """Start from another level's arrays, which will only be read."""
        self.x, self.g = x, g

    def adopt(self, lower: "Level") -> None:
        """Move to the iterate of a level that borrowed this one's, by trading arrays with it."""
        source, spare = self.move()
        if lower.x is source:
            spare[:] = source
            return
        self._xs = _replaced(self._xs, spare, lower.x)
        lower._xs = _replaced(lower._xs, lower.x, spare)
        self.x = lower.x

    def restart(self, *, evaluated: bool) -> None:
        """Declare that x, and perhaps g, were set from outside."""
        self.evaluated, self.weighed, self.mean = evaluated, False, None


def _replaced(pair: tuple[Vector, Vector], old: Vector, new: Vector) -> tuple[Vector, Vector]:
    return (new, pair[1]) if pair[0] is old else (pair[0], new)


def _writable(current: Vector, marked: Vector, own: tuple[Vector, Vector]) -> Vector:
    """Return the array that takes the next value: the current one, unless marked or borrowed."""
    if current is not marked and (current is own[0] or current is own[1]):
        return current
    return own[1] if own[0] is marked else own[0]
