"""A subdomain as a lower level: a copy of some of a rank's variables, or a view of them all."""

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, Vector, as_index
from ddadagrad.core.box import stepped, take_step
from ddadagrad.core.level import Level
from ddadagrad.core.model import AssembledCurvature, DivisibleModel
from ddadagrad.core.work import WorkCount
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix, Submatrix
from ddadagrad.subspaces.models import Shifted


@kernel
def _add_weighted_step(at: Index, shares: Vector, end: Vector, start: Vector, out: Vector) -> None:
    for i in range(len(at)):
        out[at[i]] += shares[i] * (end[i] - start[at[i]])


class CurvaturePart(AssembledCurvature):
    """The parent's B among a subdomain's nodes. It follows the parent's updates."""

    constant = True

    def __init__(self, whole: BlockMatrix, subdomain: "Subdomain") -> None:
        self._submatrix = Submatrix(whole, subdomain.nodes, subdomain.level.layout)

    @property
    def matrix(self) -> BlockMatrix:
        """B as of the parent's last update."""
        return self._submatrix.renewed()

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Leave that to the parent."""


class Subdomain:
    """Holds the true x on its nodes, and on a frozen ring around them.

    `held` marks all of those among the rank's nodes, and `ring` lists the frozen ones. The ring
    gives the model's gradient the neighbours that it needs, and its two bounds are set equal.
    """

    def __init__(
        self, number: int, model: DivisibleModel, layout: Layout, held: Mask, ring: Array
    ) -> None:
        self.number = number
        whole = bool(held.all())
        self.nodes = np.flatnonzero(held)
        local = Layout(layout.keys if whole else layout.keys[self.nodes], layout.block)
        self._part = part = model.part(None if whole else self.nodes, local)
        covered = (len(self.nodes) - len(ring)) * layout.block
        self.level = Level(local, part, WorkCount(part.unknowns_evaluated or covered))
        self._shifted = Shifted(part, local.size)
        if part.surrogate:
            self.level.model = self._shifted
        self._ring = np.searchsorted(self.nodes, ring)
        self._frozen = local.variables(self._ring)
        self._gradient_shares: Vector | None = None
        self._row_sums: Vector | None = None

    def _weighting(self, kind: str, labels: Array, coverings: Vector, nodes: Array) -> Vector:
        """Return the diagonal of the paper's U, Û or W, at some of this subdomain's nodes."""
        shares = np.isin(nodes, self.nodes[self._ring], invert=True).astype(float)
        if kind == "own":
            shares *= labels[nodes] == self.number
        if kind == "shared":
            shares /= np.maximum(coverings[nodes], 1.0)
        return np.repeat(shares, self.level.layout.block)

    def weigh(self, variant: tuple[str, str], labels: Array, coverings: Vector) -> None:
        """Fix how steps are prolonged and gradients restricted.

        For each of the rank's nodes, `labels` has its own subdomain, and `coverings` the number of
        subdomains, on all ranks, that move it.
        """
        (prolonging, restricting), level = variant, self.level
        self._at = as_index(level.layout.variables(self.nodes))
        self._shares = self._weighting(prolonging, labels, coverings, self.nodes)
        if prolonging == "all":
            self._row_sums = np.repeat(coverings[self.nodes], level.layout.block)
        if restricting != "all":
            self._gradient_shares = self._weighting(restricting, labels, coverings, self.nodes)
            level.model = self._shifted

    def start_from(self, parent: Level) -> Level:
        """Restrict the parent's state."""
        level = self.level
        self._fetch(parent)
        if self._row_sums is not None:  # the steps of several subdomains add up on a node
            for bound, tighter in (level.lower, np.maximum), (level.upper, np.minimum):
                tighter(bound, level.x + (bound - level.x) / self._row_sums, out=bound)
            if parent.scaled:
                level.scaling /= self._row_sums
        if self._gradient_shares is not None:
            np.multiply(level.g, self._gradient_shares - 1, out=self._shifted.shift)
            level.g *= self._gradient_shares
        self._part.begin_call(parent.x)
        if self._part.surrogate and level.curvature is None:
            self._shifted.match(level)
        level.lower[self._frozen] = level.upper[self._frozen] = level.x[self._frozen]
        level.unit = parent.unit
        level.restart(evaluated=True)
        return level

    def _fetch(self, parent: Level) -> None:
        for name in ("x", "g", "lower", "upper", "weights", "scaling"):
            getattr(parent, name).take(self._at, out=getattr(self.level, name), mode="clip")

    def release(self) -> None:
        """Leave the parent as it was found."""

    def add_step(self, parent: Level, total: Vector, *, first: bool) -> None:
        """Add the weighted step to the rank's sum, which the first subdomain begins."""
        if first:
            total.fill(0.0)
        _add_weighted_step(self._at, self._shares, self.level.x, parent.x, total)

    def move(self, parent: Level, total: Vector) -> None:
        """Move the parent by the sum of all ranks' steps."""
        take_step(parent, total)


class WholePiece(Subdomain):
    """A rank's only subdomain, if it holds all of the rank's nodes, and shares sum to one.

    It copies nothing that it only reads. Away from other ranks, its iterate is the parent's next.
    """

    def __init__(
        self, number: int, model: DivisibleModel, layout: Layout, held: Mask, ring: Array
    ) -> None:
        super().__init__(number, model, layout, held, ring)
        self._border = layout.shared_nodes()

    def weigh(self, variant: tuple[str, str], labels: Array, coverings: Vector) -> None:
        """Fix the shares of the nodes that other ranks hold too."""
        self._at = as_index(self.level.layout.variables(self._border))
        self._shares = self._weighting(variant[0], labels, coverings, self._border)

    def _fetch(self, parent: Level) -> None:
        level = self.level
        level.lower, level.upper, level.scaling = parent.lower, parent.upper, parent.scaling
        self._ring_bounds = parent.lower[self._frozen], parent.upper[self._frozen]
        level.borrow(parent.x, parent.g)
        np.copyto(level.weights, parent.weights)

    def release(self) -> None:
        """Thaw the ring in the parent's bounds."""
        self.level.lower[self._frozen], self.level.upper[self._frozen] = self._ring_bounds

    def add_step(self, parent: Level, total: Vector, *, first: bool) -> None:
        """Write the weighted step at the border, which is all that the ranks will sum."""
        total[self._at] = self._shares * (self.level.x[self._at] - parent.x[self._at])

    def move(self, parent: Level, total: Vector) -> None:
        """Give the parent this iterate, with the sum of all ranks' steps at the border."""
        border = stepped(parent, self._at, total)
        parent.adopt(self.level)
        parent.x[self._at] = border
