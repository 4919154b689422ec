"""A model whose linearisation can stand in for it, on a level and in its subdomains at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from ddadagrad.arrays import Array, Vector, allocate
from ddadagrad.core.model import AssembledCurvature, DivisibleModel, LocalModel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import Submatrix
from ddadagrad.subspaces.models import Quadratic


class Linearisable(DivisibleModel):
    """The true model or, within `linearised`, its `quadratic` model with B in single precision."""

    can_linearise = True

    def __init__(self, model: DivisibleModel, curvature: AssembledCurvature) -> None:
        self.model, self._curvature = model, curvature
        self.has_potential = model.has_potential
        self.quadratic: Quadratic | None = None
        self._offset = allocate(curvature.matrix.layout.size)

    @contextmanager
    def linearised(self, x: Vector, g: Vector) -> Iterator[None]:
        """Give g + B(y − x) as the gradient at y."""
        matrix = self._curvature.matrix.rounded()
        matrix.multiply(x, g, self._offset, -1.0)
        self.quadratic = Quadratic(matrix, self._offset)
        try:
            yield
        finally:
            self.quadratic = None

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        (self.quadratic or self.model).gradient(x, out)

    def part(self, nodes: Array | None, layout: Layout) -> "_Part":
        """Return the model on some of this rank's nodes, or on all of them."""
        return _Part(self, nodes, layout)


class _Part(LocalModel):
    """A subdomain's part of the true model and of the quadratic. Each is built when first used."""

    def __init__(self, whole: Linearisable, nodes: Array | None, layout: Layout) -> None:
        self._whole, self._nodes, self._layout = whole, nodes, layout
        self.surrogate = whole.model.surrogate_parts
        self._submatrix: Submatrix | None = None
        self._copy: tuple[Quadratic, Quadratic] | None = None

    @cached_property
    def _model(self) -> LocalModel:
        return self._whole.model.part(self._nodes, self._layout)

    def _part_of(self, whole: Quadratic) -> Quadratic:
        nodes, layout = self._nodes, self._layout
        if nodes is None:
            return whole.part(None, layout)
        self._submatrix = self._submatrix or Submatrix(whole.matrix, nodes, layout)
        offset = whole.offset.reshape(-1, layout.block).take(nodes, axis=0)
        return Quadratic(self._submatrix.renewed(), offset.ravel())

    def gradient(self, x: Array, out: Array) -> None:
        whole = self._whole.quadratic
        if whole is None:
            self._model.gradient(x, out)
            return
        if self._copy is None or self._copy[0] is not whole:
            self._copy = whole, self._part_of(whole)
        self._copy[1].gradient(x, out)
