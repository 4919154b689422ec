"""A level: an iterate in a box, its model and weights, and the schedule that moves it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ddadagrad.arrays import Array, Vector, allocate, vectors
from ddadagrad.core.model import Curvature, Model
from ddadagrad.core.state import State
from ddadagrad.core.work import WorkCount
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix

# Moves a level's iterate within its box. All ranks that share the level call it together.
TaylorStep = Callable[["Level"], None]


class StatefulStep:
    """A Taylor step that remembers earlier steps. One instance serves one level.

    The level finds such steps in its schedule, so that restarts and checkpoints reach them.
    """

    # Whether it has state that a restart leaves, so that it is checkpointed on coarse levels too.
    lasts_between_calls = False

    def __call__(self, level: "Level") -> None:
        """Take the step."""
        raise NotImplementedError

    def restart(self) -> None:
        """Take note that the iterate was set from outside, as at each call to a lower level."""

    def dump(self, state: State) -> None:
        """Add what the step remembers to a checkpoint. This is collective."""
        raise NotImplementedError

    def load(self, state: State) -> None:
        """Take back what `dump` added. The level's own vectors are already restored."""
        raise NotImplementedError


class Subspace(Protocol):
    """A coarse level, or a set of subdomains: what a recursive iteration descends into."""

    # The number of lower levels on all ranks together: one, or the number of subdomains.
    parts: int

    def restrict(self, parent: "Level") -> Iterator["Level"]:
        """Yield this rank's lower levels in turn, each started from the parent's iterate.

        Each has its x, g, weights and a box that keeps the parent feasible. The caller runs its
        schedule before asking for the next.
        """

    def prolong(self, parent: "Level", moved: int) -> bool:
        """Add their steps to the parent's iterate, and say whether any rank had one.

        `moved` counts this rank's calls that were not void. This is collective.
        """


@dataclass(frozen=True)
class Descent:
    """Step 3 of the paper: a subspace, and the constants of the tests on each call to it."""

    subspace: Subspace
    kappa_1st: float
    kappa_2nd: float
    kappa_gs: float


@dataclass(frozen=True)
class Iteration:
    """One entry of a schedule: Taylor steps, or a descent with Taylor steps in case it is void."""

    taylor_steps: Sequence[TaylorStep]
    # Whether the guard shortens an overshoot. It always shortens a step to an undefined gradient.
    guarded_by_slope: bool
    descent: Descent | None = None


class Overlap(NamedTuple):
    """A level's model as a rank evaluates it alone, and the rings of ghosts around its own nodes.

    That model's gradient is right at each node whose neighbours are all held and up to date.
    """

    model: Model
    rings: int


class Level:
    """The state of the recursion on one level.

    Every vector has `layout.size` entries: this rank's own variables, then the ghosts, which equal
    their owners' between steps. `weights` is the paper's w. On a `scaled` level, `scaling` is the
    inverse of a diagonal that bounds the curvature B, and the weights count energy in multiples of
    `unit`. Both are 1 in the paper.
    """

    def __init__(
        self, layout: Layout, model: Model, tally: WorkCount, *, scaled: bool = False
    ) -> None:
        self.layout, self.model, self.tally, self.scaled = layout, model, tally, scaled
        self.schedule: Sequence[Iteration] = ()
        self.curvature: Curvature | None = None
        self.overlap: Overlap | None = None
        # Adds simulated noise to a gradient, given the number of that evaluation.
        self.noise: Callable[[Vector, int], None] | None = None
        # False where every step lowers the model by construction.
        self.needs_guard = True
        # True where x is a correction, which each call begins anew.
        self.starts_at_zero = False
        # True where the schedule ends in a direct step on this very level.
        self.factorised = False
        self.unit = 1.0
        # How much stiffer than the Hessian B should be. See `Curvature.update`.
        self.stiffening = 0.0
        # The point from which a step on the quadratic model led to the iterate, if B can use that.
        self.came_from: Vector | None = None
        # `entry_x` and `entry_g` keep the point at which a call or a run began.
        # Pages that are never written cost no memory, so unused vectors are free.
        self.x, self.g, self.weights, self.scaling, *rest = vectors(10, layout.size)
        self.marked_x, self.marked_g, self.lower, self.upper, self.entry_x, self.entry_g = rest
        # The iterate and the gradient each take turns in two arrays, so a mark costs no copy.
        self._xs, self._gs = (self.x, self.marked_x), (self.g, self.marked_g)
        # Whether g is the gradient at x, and whether the weights include that gradient.
        self.evaluated = self.weighed = False
        self._scratch: dict[type, list[Array]] = {float: [], complex: []}

    @property
    def matrix(self) -> BlockMatrix:
        """B's entries. A method schedules the steps that need them only where they exist."""
        assert self.curvature is not None
        assert self.curvature.matrix is not None
        return self.curvature.matrix

    def stateful_steps(self) -> list[StatefulStep]:
        """List the schedule's steps that have state, each of them once."""
        steps = (step for iteration in self.schedule for step in iteration.taylor_steps)
        return list(dict.fromkeys(step for step in steps if isinstance(step, StatefulStep)))

    def scratch(self, count: int, kind: type = float) -> list[Array]:
        """Return work vectors. They are the same ones at every call, so keep nothing in them."""
        kept = self._scratch[kind]
        while len(kept) < count:
            kept.append(allocate(self.layout.size, kind, zeroed=True))
        return kept[:count]

    def evaluate(self, x: Array, out: Array, model: Model | None = None) -> None:
        """Call the level's model, or one that stands in for it, and count the call."""
        self.tally.evaluations += 1
        (model or self.model).gradient(x, out)

    def gradient(self, model: Model | None = None) -> Vector:
        """Return g at the iterate, evaluating it only if the iterate has moved."""
        if not self.evaluated:
            self.g = _writable(self.g, self.marked_g, self._gs)
            self.evaluate(self.x, self.g, model)
            if self.noise:
                self.noise(self.g, self.tally.evaluations)
            self.evaluated = True
        return self.g

    def renew_curvature(self) -> None:
        """Bring B up to date at the iterate and, on a scaled level, the scaling too."""
        if self.curvature is None:
            return
        if not self.curvature.constant:
            self.tally.hessians += 1
        self.update_curvature(self.x, self.came_from)
        if self.scaled:
            self.curvature.write_scaling(self.scaling, *self.scratch(1))

    def update_curvature(self, x: Vector, came_from: Vector | None) -> None:
        """Compute B at a point, and leave the scaling and the count of work as they are."""
        if self.curvature and came_from is None:
            self.curvature.update(x, self.stiffening)
        elif self.curvature and came_from is not None:
            self.curvature.update_after(x - came_from, x, self.stiffening)

    def mark(self) -> None:
        """Keep the iterate and its gradient, so that the moves that follow can be undone."""
        self.marked_x, self.marked_g = self.x, self.gradient()

    def move(self) -> tuple[Vector, Vector]:
        """Return the iterate, and the array into which the caller must write the next one.

        They are the same array, unless the iterate is marked or borrowed and must be kept.
        """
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
        self.evaluated, self.weighed, self.came_from = evaluated, False, None
        for step in self.stateful_steps():
            step.restart()


def _replaced(pair: tuple[Vector, Vector], old: Vector, new: Vector) -> tuple[Vector, Vector]:
    return (new, pair[1]) if pair[0] is old else (pair[0], new)


def _writable(current: Vector, marked: Vector, own: tuple[Vector, Vector]) -> Vector:
    """Return the array that takes the next value: the current one, unless marked or borrowed."""
    if current is not marked and (current is own[0] or current is own[1]):
        return current
    return own[1] if own[0] is marked else own[0]
