"""A problem known by its callables and matrices. Every rank holds all of its variables."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.agreement import as_on_first_rank, require_alike
from ddadagrad.algebraic.blocks import nodal
from ddadagrad.algebraic.callables import UserGradient, keeps_imaginary_parts, probe_point
from ddadagrad.algebraic.coarsening import transfers_for, whole_grids
from ddadagrad.algebraic.conditioning import is_well_conditioned
from ddadagrad.algebraic.hessians import ColouredHessian, GivenHessian, values_on
from ddadagrad.algebraic.inputs import (
    checked_labels,
    checked_matrix,
    symmetric_pattern,
)
from ddadagrad.algebraic.missed_couplings import CouplingProbe
from ddadagrad.algebraic.structure import Structure
from ddadagrad.arrays import Array, Box, SciPyMatrix, Vector
from ddadagrad.core.model import AssembledCurvature, DivisibleModel
from ddadagrad.errors import InputError
from ddadagrad.methods.method import Method
from ddadagrad.methods.options import Options
from ddadagrad.methods.quasi_newton import QuasiNewton, quasi_newton_options
from ddadagrad.methods.resolve import resolve
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team, rank_of_subdomain
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.sparse.partition import partition
from ddadagrad.steps.dense import DenseStep
from ddadagrad.subspaces.grids import COARSEST_NODES, DiscreteProblem, count_subdomains
from ddadagrad.subspaces.models import Quadratic

_SINGLE = float(np.finfo(np.float32).eps)
# With any of these options, the caller has chosen how the matrix is used.
_STEERING = {
    *("step", "subdomains", "levels", "coarse_model", "factorise", "direct_solver", "overlap"),
    *("schwarz", "guard", "memory", "noise", "stochastic"),
}


class BlackBox:
    """Chooses the strongest method that the structure allows, and builds its grids."""

    def __init__(
        self,
        model: UserGradient | Vector,
        x0: Vector,
        box: tuple[Vector, Vector],
        structure: Structure,
        options: Options,
        team: Team,
        step: str | None = None,
    ) -> None:
        """Set up. A vector for a model is the gradient at zero of a quadratic with this Hessian.

        `step` is the one to take, where the options leave that open. By default we choose.
        """
        self.team, self.box, self.structure, self.size = team, box, structure, len(x0)
        self.user = model if isinstance(model, UserGradient) else None
        # The ranks among which the variables are spread.
        self.holders, self.calls = Team(), 0
        self.noise = self._noise(x0, options)
        transfers = structure.checked_transfers(self.size)
        step = self._step(step, options, x0)
        pattern = None if self.leaves_out_matrix else self._pattern(x0)
        self.block, self._points = (
            (1, None) if pattern is None or transfers else structure.nodes(pattern, self.holders)
        )
        self.method = self._method(options, pattern, x0, step)
        settings = self.method.settings
        if isinstance(self.method, QuasiNewton):
            self.method = self.method.with_transfers(transfers)
        elif transfers and pattern is None and not structure.coarse_gradients:
            raise InputError("with these options, transfers need a matrix or coarse_gradients")
        labels = None if structure.partition is None else self._node_labels()
        if pattern is None:
            if (settings.subdomains or 1) > 1 or labels is not None:
                raise InputError("subdomains need the pattern of the Hessian: give sparsity")
            pattern, self.subdomains = sparse.eye_array(self.size, format="csr"), 1
            assert self.user is not None
            self.model: DivisibleModel = self.user
            self.curvature: AssembledCurvature | None = None
        else:
            stored = None if labels is None else int(labels.max()) + 1
            self.subdomains = count_subdomains(settings, team.size, stored)
            pattern = nodal(pattern, self.block)
            matrix = BlockMatrix(Graph.of(pattern), Layout.whole(pattern.shape[0], self.block))
            self.model, self.curvature = self._models(model, matrix)
        self._dense: DenseStep | None = (
            None if structure.dense is None else DenseStep(structure.dense)
        )
        self.labels = team.from_root(
            lambda: partition(pattern, self.subdomains) if labels is None else labels
        )
        if isinstance(model, UserGradient):
            owners = rank_of_subdomain(self.labels, self.subdomains, team.size)
            model.own_rows = np.flatnonzero(np.repeat(owners == team.rank, self.block))
        large = self.size > COARSEST_NODES * self.block
        if self.curvature and self._needs_levels and large and not transfers:
            transfers = transfers_for(self._couplings(x0), self._points, COARSEST_NODES)
        self.grids = whole_grids(pattern, transfers, self.block)
        # Where B has entries, its Galerkin projections serve better than any coarse gradient.
        self.posed_grids = 1 + len(() if self.method.needs_matrix else self._coarse_gradients)

    @property
    def _coarse_gradients(self) -> Sequence[Any]:
        return self.structure.coarse_gradients or ()

    def _step(self, wanted: str | None, options: Options, x0: Vector) -> str | None:
        """Return the step, if the options or a trial of the gradient settle it at this point.

        This sets `has_choice`, which says that the run may use the matrix or do without, and
        `leaves_out_matrix`.
        """
        structure, user, given = self.structure, self.user, options.values
        has_matrix = structure.sparsity is not None or structure.hessian is not None
        steered = given.keys() & _STEERING or (options.method, options.preset) != ("ml-dd", "tuned")
        divided = structure.partition is not None or (user and user.rows)
        choice = has_matrix and user and not (steered or divided or self.noise)
        self.has_choice = self.holders.sum(not choice)[0] == 0
        by_differences = structure.hessian is None and not (user and user.product)
        if self.has_choice and wanted is None and by_differences:
            assert user is not None
            self._require_fitting_pattern()
            large = self.holders.sum(self.size)[0] > COARSEST_NODES
            probes = self._gradient, x0, self.box, user.epsilon, self.holders
            if large and is_well_conditioned(*probes):
                wanted = "quasi-newton"
        self.leaves_out_matrix = self.has_choice and wanted == "quasi-newton"
        return given.get("step", wanted)

    def _require_fitting_pattern(self) -> None:
        checked_matrix(self.structure.sparsity, "sparsity", self.size)

    def _gradient(self, x: Vector) -> Vector:
        """Call the caller's gradient while setting up, and count that."""
        assert self.user is not None
        self.calls += 1
        self.user.gradient(x, out := np.empty(len(x)))
        return out[: self.size]

    @property
    def _needs_levels(self) -> bool:
        """Under noise, levels serve the stochastic steps that follow the quasi-Newton ones."""
        method = self.method
        return method.settings.multilevel or (self.noise > 0 and method.averages_noise)

    def adopt(self, x: Vector, box: Box) -> Vector:
        """Take the bounds for the next solve, and return its start. This is collective."""
        x, (self.box[0][:], self.box[1][:]) = as_on_first_rank(self.team, x, box)
        return x

    def _noise(self, x0: Vector, options: Options) -> float:
        """Return the size of the gradient's random error, from two calls at one point.

        This sets `_first_gradient`.
        """
        user = self.user
        if user is None:
            return 0.0
        first, second = self._gradient(x0), self._gradient(x0)
        self._first_gradient = first
        if user.epsilon < _SINGLE and self._is_single_precision(first):
            # The start's own digits may be few, so a point with all of them must agree.
            near = probe_point(x0, *self.box, 1e-3 * math.pi)
            if self._is_single_precision(self._gradient(near)):
                user.epsilon = _SINGLE
        user.epsilon = float(self.team.reduce(np.array([user.epsilon]), np.maximum)[0])
        with np.errstate(all="ignore"):
            difference = first - second
            spread, size = np.sqrt(self.holders.sum(difference @ difference / 2, first @ first))
        # Sums in a varying order, as on threads, are not noise worth the name.
        noisy = options.values.get("stochastic", True) and spread > 1e3 * user.epsilon * size
        user.note_noise(float(spread) if noisy else 0.0)
        return user.noise

    def _is_single_precision(self, values: Vector) -> bool:
        """Say whether doubles were converted from singles: they use those digits, and no more."""
        fractions = np.frexp(values)[0]
        beyond, within = self.holders.sum(
            *(np.count_nonzero(np.modf(fractions * 2.0**bits)[0]) for bits in (24, 16))
        )
        return beyond == 0 and within > 0

    def _hessian_at(self, x: Vector) -> SciPyMatrix:
        hessian = self.structure.hessian

        def checked() -> SciPyMatrix:
            point = x.reshape(self.user.shape if self.user else -1)
            given = hessian(point.copy()) if callable(hessian) else hessian
            return checked_matrix(given, "the Hessian", self.size, finite=not callable(hessian))

        return self.team.from_root(checked)

    def _pattern(self, x0: Vector) -> SciPyMatrix:
        structure, known = self.structure, []
        if structure.sparsity is not None:
            known.append(checked_matrix(structure.sparsity, "sparsity", self.size))
        if structure.hessian is not None:
            known.append(self._hessian_at(x0))
        if not known:
            return None
        pattern = symmetric_pattern(*known)
        if self._is_too_dense(np.diff(pattern.indptr).max() > COARSEST_NODES):
            return None
        probe = self._coupling_probe(x0, self.box)
        return probe.covering(pattern) if probe else pattern

    def _coupling_probe(self, x0: Vector, box: Box) -> CouplingProbe | None:
        """Return a check of the pattern, if B's entries are to be found by colours."""
        if self.user is None or self.noise or self.structure.hessian is not None:
            return None
        return CouplingProbe(self._gradient, x0, self._first_gradient, box, self.user.epsilon)

    def _is_too_dense(self, has_long_row: bool) -> bool:
        if self.structure.hessian is not None or not has_long_row:
            return False
        warnings.warn("sparsity has a row too dense to colour, and is not used", stacklevel=2)
        return True

    def _node_labels(self) -> Array:
        """A node goes with its first variable, and subdomains that keep no node are dropped."""
        with self.team.together():
            labels = checked_labels(self.structure.partition, self.size)
        require_alike(self.team, "partition", labels.astype(float))
        return np.unique(labels[:: self.block], return_inverse=True)[1].astype(np.int32)

    def _method(
        self, options: Options, pattern: SciPyMatrix, x0: Vector, step: str | None
    ) -> Method:
        user, structure = self.user, self.structure
        product = user is None or user.product
        defaults: dict[str, Any] = {"curvature": "product" if product else "difference"}
        # Differences of a noisy gradient over short steps are all noise.
        curved = pattern is not None and (
            not self.noise or product or structure.hessian is not None
        )
        if structure.dense is not None:
            return resolve(options)
        as_in_paper = (
            options.preset == "paper" or step == "cauchy" or "coarse_model" in options.values
        )
        if structure.coarse_gradients and as_in_paper:
            defaults |= {"step": "cauchy", "kappa_s": 1, "coarse_model": "tau", "nested": False}
        elif options.preset == "tuned" and not curved:
            defaults |= quasi_newton_options(self.size)
        elif pattern is None:
            defaults |= {"method": "adagb2"}
        if pattern is None and not structure.transfers and options.method in ("ml", "dd"):
            needs = "sparsity, hessian or transfers" if options.method == "ml" else "sparsity"
            notice = f"method {options.method!r} needs {needs}; one level and subdomain are used"
            warnings.warn(notice, stacklevel=2)
        if defaults.get("method"):
            options = options.without("method")
        method = resolve(options, defaults=defaults, noise=self.noise, block=self.block)
        if method.needs_matrix and not curved:
            raise InputError("step = 'chebyshev' needs sparsity or hessian")
        if method.curvature_probe == "product" and not product:
            raise InputError("curvature = 'product' needs hessian_product")
        if method.curvature_probe == "complex-step":
            valid = user is None or keeps_imaginary_parts(user, x0, *self.box)
            if not self.team.broadcast(valid):
                warnings.warn("the gradient drops imaginary parts; using differences", stacklevel=2)
                return method.with_options(curvature="difference")
        return method

    def _models(
        self, model: UserGradient | Vector, matrix: BlockMatrix
    ) -> tuple[DivisibleModel, AssembledCurvature]:
        hessian = self.structure.hessian
        if isinstance(model, UserGradient) and hessian is None:
            return model, ColouredHessian(matrix, model, self.box)
        if isinstance(model, UserGradient) and callable(hessian):
            return model, GivenHessian(matrix, self._hessian_at)
        given = checked_matrix(hessian, "the Hessian", self.size)
        pattern = matrix.numbered()
        matrix.values[pattern.data] = values_on(pattern, (given + given.T) / 2)
        matrix.freeze()
        if isinstance(model, UserGradient):
            return model, Quadratic(matrix, np.zeros(self.size))
        quadratic = Quadratic(matrix, model)
        return quadratic, quadratic

    def _couplings(self, x0: Vector) -> SciPyMatrix:
        """Return the sizes of B's couplings between nodes, which guide the coarsening."""
        assert self.curvature is not None
        with self.model.on_sample(0):
            self.curvature.update(x0)
        matrix, movable = self.curvature.matrix, self.box[0] < self.box[1]
        couplings = matrix.numbered()
        sizes, (rows, columns) = abs(matrix.values[couplings.data]), couplings.tocoo().coords
        # A coupling that happens to vanish at the start is still one.
        least = 1e-8 * (sizes.max(initial=0) or 1.0)
        couplings.data = (sizes + least) * (movable[rows] & movable[columns])
        couplings.eliminate_zeros()
        return nodal(couplings, self.block)

    def pose(self, depth: int) -> DiscreteProblem:
        """Return the problem, or one of the caller's coarse models, which have no bounds."""
        if depth == 0:
            return DiscreteProblem(
                self.model, self.curvature, *self.box, self.noise, dense=self._dense
            )
        size = self.grids[depth].layout.size
        model = UserGradient(self._coarse_gradients[depth - 1], (size,), self.team)
        model.epsilon = self.model.epsilon
        return DiscreteProblem(model, None, np.full(size, -math.inf), np.full(size, math.inf))
