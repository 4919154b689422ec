"""A problem known by its callables and matrices. Every rank holds all of its variables."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.callables import UserGradient, keeps_imaginary_parts
from ddadagrad.algebraic.coarsening import classical_transfers, whole_grids
from ddadagrad.algebraic.hessians import ColouredHessian, GivenHessian, values_on
from ddadagrad.algebraic.inputs import checked_matrix, symmetric_pattern
from ddadagrad.arrays import Vector
from ddadagrad.core.settings import Settings, quasi_newton, resolve
from ddadagrad.errors import InputError
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team, rank_of_subdomain
from ddadagrad.subspaces.graph import Graph
from ddadagrad.subspaces.grids import COARSEST_NODES, Stage, count_subdomains
from ddadagrad.subspaces.matrix import BlockMatrix
from ddadagrad.subspaces.models import Quadratic
from ddadagrad.subspaces.partition import partition


@dataclass(frozen=True)
class Structure:
    """What the caller knows beyond the gradient, unchecked."""

    sparsity: Any = None
    hessian: Any = None
    transfers: Sequence[Any] | None = None
    coarse_gradients: Sequence[Any] | None = None


class BlackBox:
    """Chooses the strongest method that the structure allows, and builds its grids."""

    def __init__(
        self,
        model: UserGradient | Vector,
        x0: Vector,
        box: tuple[Vector, Vector],
        structure: Structure,
        options: Mapping[str, Any],
        team: Team,
    ) -> None:
        """Set up. A vector for a model is the gradient at zero of a quadratic with this Hessian."""
        self.team, self.box, self.structure, self.size = team, box, structure, len(x0)
        self.model: Any = model
        self.noise = self._noise(x0) if isinstance(model, UserGradient) else 0.0
        pattern = self._pattern(x0)
        transfers = self._transfers()
        self.settings = settings = self._settings(options, pattern, x0)
        if transfers and pattern is None and not structure.coarse_gradients:
            raise InputError("transfers need sparsity, hessian or coarse_gradients")
        if pattern is None:
            if (settings.subdomains or 1) > 1:
                raise InputError("subdomains need the pattern of the Hessian: give sparsity")
            pattern, self.subdomains = sparse.eye_array(self.size, format="csr"), 1
            self.curvature = None
        else:
            self.subdomains = count_subdomains(settings, team.size)
            self.curvature = self._curvature(
                BlockMatrix(Graph.of(pattern), Layout.whole(self.size))
            )
        self.labels: Any = team.broadcast(team.on_root(lambda: partition(pattern, self.subdomains)))
        if isinstance(model, UserGradient):
            owners = rank_of_subdomain(self.labels, self.subdomains, team.size)
            model.own_rows = np.flatnonzero(owners == team.rank)
        if self.curvature and settings.multilevel and not transfers:
            transfers = self._own_transfers(x0)
        self.grids = whole_grids(pattern, transfers)
        self.stages = 1 + len(structure.coarse_gradients or ())

    def _noise(self, x0: Vector) -> float:
        """Return the size of the gradient's random error, from two calls at one point."""
        first, second = np.empty((2, self.size))
        self.model.gradient(x0, first)
        self.model.gradient(x0, second)
        self.model.epsilon = self.team.broadcast(self.model.epsilon)
        if not np.isfinite(first).all():
            return 0.0
        spread = float(np.linalg.norm(first - second)) / math.sqrt(2)
        # Sums in a varying order, as on threads, are not noise worth the name.
        rounding = 1e3 * self.model.epsilon * np.linalg.norm(first)
        return spread if spread > rounding else 0.0

    def _hessian_at(self, x: Vector) -> Any:
        hessian = self.structure.hessian

        def checked() -> Any:
            given = hessian(x.reshape(self.model.shape).copy()) if callable(hessian) else hessian
            return checked_matrix(given, "the Hessian", self.size, finite=not callable(hessian))

        return self.team.broadcast(self.team.on_root(checked))

    def _pattern(self, x0: Vector) -> Any:
        structure, known = self.structure, []
        if structure.sparsity is not None:
            known.append(checked_matrix(structure.sparsity, "sparsity", self.size))
        if structure.hessian is not None:
            known.append(self._hessian_at(x0))
        if not known:
            return None
        pattern = symmetric_pattern(*known)
        if structure.hessian is None and np.diff(pattern.indptr).max() > COARSEST_NODES:
            warnings.warn("sparsity has a row too dense to colour, and is not used", stacklevel=2)
            return None
        return pattern

    def _transfers(self) -> list[Any]:
        transfers: list[Any] = []
        for number, given in enumerate(self.structure.transfers or ()):
            rows = transfers[-1].shape[1] if transfers else self.size
            transfers.append(checked_matrix(given, f"transfers[{number}]", rows, square=False))
            if transfers[-1].min() < 0:
                raise InputError(f"transfers[{number}] has a negative entry; bounds need P ≥ 0")
        if len(self.structure.coarse_gradients or transfers) != len(transfers):
            raise InputError("coarse_gradients needs one function for each of the transfers")
        return transfers

    def _settings(self, options: Mapping[str, Any], pattern: Any, x0: Vector) -> Settings:
        asked, model, structure = resolve(options), self.model, self.structure
        product = not isinstance(model, UserGradient) or model.product
        defaults: dict[str, Any] = {"curvature": "product" if product else "difference"}
        # Differences of a noisy gradient over short steps are all noise.
        curved = pattern is not None and (
            not self.noise or product or structure.hessian is not None
        )
        if structure.coarse_gradients:
            defaults |= {"step": "cauchy", "kappa_s": 1, "coarse_model": "tau", "nested": False}
        elif asked.preset == "tuned" and not curved:
            defaults |= quasi_newton(self.size)
        elif pattern is None:
            defaults |= {"method": "adagb2"}
        if defaults.get("method"):
            options = {**options, "method": None}
        settings = resolve(options, defaults=defaults, noise=self.noise)
        if settings.step == "chebyshev" and (not curved or structure.coarse_gradients):
            raise InputError(
                "step = 'chebyshev' needs sparsity or hessian, and no coarse_gradients"
            )
        if settings.step == "cauchy" and settings.curvature == "product" and not product:
            raise InputError("curvature = 'product' needs hessian_product")
        if settings.step == "cauchy" and settings.curvature == "complex-step":
            valid = not isinstance(model, UserGradient) or keeps_imaginary_parts(
                model, x0, *self.box
            )
            if not self.team.broadcast(valid):
                warnings.warn("the gradient drops imaginary parts; using differences", stacklevel=2)
                return replace(settings, curvature="difference")
        return settings

    def _curvature(self, matrix: BlockMatrix) -> Any:
        hessian = self.structure.hessian
        if hessian is None:
            return ColouredHessian(matrix, self.model, self.box)
        if callable(hessian):
            return GivenHessian(matrix, self._hessian_at)
        given = checked_matrix(hessian, "the Hessian", self.size)
        pattern = matrix.graph.numbered()
        matrix.values[pattern.data] = values_on(pattern, (given + given.T) / 2)
        matrix.freeze()
        if isinstance(self.model, UserGradient):
            return Quadratic(matrix, np.zeros(self.size))
        self.model = Quadratic(matrix, self.model)
        return self.model

    def _own_transfers(self, x0: Vector) -> list[Any]:
        if self.size <= COARSEST_NODES:
            return [sparse.eye_array(self.size, format="csr")]
        assert self.curvature is not None
        self.curvature.update(x0)
        matrix, movable = self.curvature.matrix, self.box[0] < self.box[1]
        couplings = matrix.graph.numbered()
        sizes, (rows, columns) = abs(matrix.values[couplings.data]), couplings.tocoo().coords
        # A coupling that happens to vanish at the start is still one.
        couplings.data = (sizes + 1e-8 * (sizes.max() or 1.0)) * (movable[rows] & movable[columns])
        couplings.eliminate_zeros()
        return classical_transfers(couplings, COARSEST_NODES)

    def stage(self, depth: int) -> Stage:
        """Return the problem, or one of the caller's coarse models, which have no bounds."""
        if depth == 0:
            return Stage(self.model, self.curvature, *self.box, self.noise)
        size = self.grids[depth].layout.size
        model = UserGradient((self.structure.coarse_gradients or ())[depth - 1], (size,), self.team)
        return Stage(model, None, np.full(size, -math.inf), np.full(size, math.inf))
