"""The mean of a sequence of iterates, and its standard error, by the method of batch means.

The iterates are summed in consecutive batches of equal length. When there are too many, neighbours
are merged, so a batch always spans a fixed share of the run. Batches that are longer than the
iterates' memory have nearly independent means, whose scatter tells the error of their mean.
"""

import math

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.state import State
from ddadagrad.parallel.layout import Layout

# There are between half of this many batches and all of them.
_MOST_BATCHES = 32
_FIRST_LENGTH = 2
# Fewer batches than this say too little about their scatter.
_FEWEST_KEPT = 10
# The error is the largest of the last so many estimates, and unknown while batches have their first
# length. Otherwise a run would tend to end on an estimate that is small by chance.
_ESTIMATES = 6
# The correlation of successive batches is capped at this, so that the error stays finite.
_MOST_CORRELATION = 0.98


class BatchMeans:
    """Vectors have the layout's size. The methods that close a batch are collective."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._batches: list[Vector] = []
        self.length = _FIRST_LENGTH
        # The sum and the number of the iterates in the batch that is still open.
        self._open, self._count = np.zeros(layout.size), 0
        # The sum and the number of the batches' means that count, which are the last ones.
        self._total, self._kept = np.zeros(layout.size), 0
        self._errors = [math.inf]

    @property
    def error(self) -> float:
        """The expected distance of the mean from its limit, or infinity while that is not known."""
        return max(self._errors) if self.length > _FIRST_LENGTH else math.inf

    def add(self, x: Vector) -> float | None:
        """Add an iterate. If it closes a batch, return the *persistence* of the last three.

        That is the cosine between their two differences. It is near 1 while the iterates drift,
        about ¼ for a random walk, and −½ once they forget their past within a batch.
        """
        self._open += x
        self._count += 1
        if self._count < self.length:
            return None
        self._batches.append(self._open / self.length)
        self._open, self._count = np.zeros(len(x)), 0
        products = self._products()
        if len(self._batches) == _MOST_BATCHES:
            pairs = zip(self._batches[::2], self._batches[1::2], strict=True)
            self._batches, self.length = [(a + b) / 2 for a, b in pairs], 2 * self.length
            self._judge(self._products())
        else:
            self._judge(products)
        return _persistence(products)

    def mean(self) -> Vector:
        """Return the mean of the iterates that count."""
        return (self.length * self._total + self._open) / (self.length * self._kept + self._count)

    def _products(self) -> Array:
        """Return the inner products of the batches, as seen from the last one."""
        own = slice(self._layout.owned)
        offsets = np.array([batch[own] for batch in self._batches]) - self._batches[-1][own]
        return self._layout.team.reduce(offsets @ offsets.T)

    def _judge(self, products: Array) -> None:
        """Drop the first batches where that lowers the error, which is White's rule, MSER."""
        count = len(products)
        fewest = min(max(count // 3, _FEWEST_KEPT), (count + 1) // 2 + _FEWEST_KEPT // 4, count)
        scatters = {kept: _centred(products[-kept:, -kept:]) for kept in range(fewest, count + 1)}
        self._kept = min(scatters, key=lambda kept: np.trace(scatters[kept]) / kept**2)
        self._total = np.sum(self._batches[-self._kept :], axis=0)
        self._errors = [*self._errors, _standard_error(scatters[self._kept])][-_ESTIMATES:]

    def dump(self, state: State) -> None:
        """Add the batches to a checkpoint."""
        state.facts["batch_means"] = [len(self._batches), self.length, self._count]
        state.facts["batch_errors"] = self._errors
        state.put_rows("batch", [self._open, *self._batches])

    def load(self, state: State) -> None:
        """Take them back."""
        count, self.length, self._count = state.facts["batch_means"]
        self._open, *self._batches = (row.copy() for row in state.rows("batch", count + 1))
        if self._batches:
            self._judge(self._products())
        self._errors = state.facts["batch_errors"]


def _centred(products: Array) -> Array:
    """Turn some vectors' inner products into those of their differences from their mean."""
    return np.asarray(products - products.mean(0) - products.mean(1)[:, None] + products.mean())


def _standard_error(scatter: Array) -> float:
    """Successive batches that are alike count as fewer, as in a first-order autoregression."""
    kept, squares = len(scatter), float(np.trace(scatter))
    if kept < _FEWEST_KEPT or not math.isfinite(squares):
        return math.inf
    if squares <= 0:
        return 0.0
    # In a short series the estimate of the correlation falls short, by Kendall's formula.
    measured = float(np.trace(scatter, 1)) / squares
    correlation = min(max(measured + (1 + 3 * measured) / kept, 0.0), _MOST_CORRELATION)
    return math.sqrt(squares / (kept * (kept - 1)) * (1 + correlation) / (1 - correlation))


def _persistence(products: Array) -> float | None:
    if len(products) < 3:
        return None
    differences = np.array([[-1, 1, 0], [0, -1, 1]])
    (first, mixed), (_, second) = differences @ products[-3:, -3:] @ differences.T
    return float(2 * mixed / (first + second)) if first + second > 0 else None
