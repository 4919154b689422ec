"""Stochastic steps in the norm of B: each is one multigrid cycle on a quadratic model.

The cycle needs no sample, so the levels and the subdomains see no noise.
"""

from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import start_at
from ddadagrad.core.state import State
from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve
from ddadagrad.solver.run import Run
from ddadagrad.steps.averaging import Metric
from ddadagrad.subspaces.grids import DiscreteProblem, Discretisation
from ddadagrad.subspaces.hierarchy import Hierarchy
from ddadagrad.subspaces.models import Quadratic

# A B that varies is computed at the first sample, at the _FIRST_RENEWAL-th, and then whenever the
# samples have grown by the second number. So it takes an ever smaller share of the calls.
_FIRST_RENEWAL, _RENEWAL_GROWTH = 50, 4
# The options that lay out the levels and the subdomains, which the model's cycles keep.
_LAYOUT_OPTIONS = (
    *("subdomains", "overlap", "schwarz", "sync"),
    *("factorise", "direct_solver", "levels", "coarsening"),
)


class _ModelProblem(Discretisation):
    """A quadratic on another problem's grids, in its box, with a multigrid method of its own."""

    def __init__(self, outer: Hierarchy, model: Quadratic) -> None:
        source, settings = outer.source, outer.settings
        self.grids, self.posed_grids, self.team = source.grids, 1, source.team
        self.subdomains, self.labels = source.subdomains, source.labels
        kept = (*_LAYOUT_OPTIONS, "method") if outer.method.needs_matrix else _LAYOUT_OPTIONS
        options = Options.of({name: getattr(settings, name) for name in kept} | {"memory": 0})
        self.method = resolve(options, block=source.grids[0].layout.block)
        self._problem = replace(outer.problem, model=model, curvature=model, noise=0.0, nests=False)

    def pose(self, depth: int) -> DiscreteProblem:
        return self._problem


class ModelMetric(Metric):
    """With the true Hessian as B, a rate of one gives Newton's step.

    Attributes:
        hierarchy: that of the model, from the first step on.
    """

    first_rate = 1.0

    def __init__(self, outer: Hierarchy) -> None:
        assert outer.problem.curvature is not None
        self._outer, self._curvature = outer, outer.problem.curvature
        self._model = Quadratic(self._curvature.matrix, np.zeros(outer.top.layout.size))
        self.hierarchy: Hierarchy | None = None
        # The point at which B was last computed, and the number of that sample.
        self._curved_at, self._sample = outer.top.x.copy(), 0
        self._next_renewal = 1

    def _renew(self) -> None:
        """The secant stiffness bounds the curvature, where the tangent's steps could overshoot."""
        with self._outer.problem.model.on_sample(self._sample):
            self._curvature.update(self._curved_at, 1.0)
        self.hierarchy = self.hierarchy or Hierarchy(_ModelProblem(self._outer, self._model))

    def step(
        self, x: Vector, force: Vector, weights: Vector, samples: int
    ) -> tuple[Vector, Vector]:
        """Run one cycle from x. What it leaves undone is part of the force that is left."""
        if samples >= self._next_renewal:
            self._curved_at, self._sample = x.copy(), samples
            self._next_renewal = max(_FIRST_RENEWAL, _RENEWAL_GROWTH * samples)
            self._renew()
        assert self.hierarchy is not None
        level = self.hierarchy.top
        self._model.matrix.multiply(x, force, self._model.offset, -1.0)
        start_at(level, x)
        Run.begin(level, self.hierarchy.method, 0.0, None).finish(1)
        return level.x.copy(), level.gradient().copy()

    def dump(self, state: State) -> None:
        """Add the point at which B was computed to a checkpoint."""
        state.facts["model_metric"] = [self._sample, self._next_renewal]
        state.vectors["curved_at"] = self._curved_at

    def load(self, state: State) -> None:
        """Compute B there again."""
        self._sample, self._next_renewal = state.facts["model_metric"]
        self._curved_at = state.vectors["curved_at"]
        if self._sample:
            self._renew()
