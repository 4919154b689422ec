"""What the long drivers share: results kept one file a run, Markdown tables, and figures."""

import os

# This must come before the imports that load NumPy.
os.environ.setdefault("OMP_NUM_THREADS", "1")

from ddadagrad.scaling.report import figure, table
from ddadagrad.scaling.runs import remembered
from ddadagrad.scaling.study import size_for_ranks

__all__ = ["figure", "remembered", "size_for_ranks", "table"]
