"""The direct method: multigrid in which the finest level is itself the factorised one.

No option asks for it. Multigrid turns into it where a factor costs less than cycles would: for a
small problem, a thin part or a dense matrix.
"""

from ddadagrad.core.level import Iteration, Level, Subspace, TaylorStep
from ddadagrad.methods.method import Method
from ddadagrad.methods.multigrid import Multigrid
from ddadagrad.methods.options import Options


class Direct(Multigrid):
    """A quadratic is its own model, so the direct step alone solves it.

    For any other problem, that step is Newton's, and the smoothing before it stays.
    """

    def __init__(self, multigrid: Method, step: TaylorStep, *, quadratic: bool) -> None:
        super().__init__(multigrid.settings, multigrid.gradient_noise)
        self._step, self._quadratic = step, quadratic

    def top_schedule(
        self, level: Level, coarse: Subspace | None, subdomains: Subspace | None
    ) -> list[Iteration]:
        """Return any smoothing, and then the direct step."""
        smoothing = [] if self._quadratic else super().top_schedule(level, None, subdomains)
        return [*smoothing, Iteration([self._step], self.guards_by_slope())]


def may_solve_densely(options: Options) -> bool:
    """Say whether the caller has left the method to us, so that a dense matrix may stay dense."""
    chosen = options.values.keys() & {"subdomains", "step", "noise", "guard", "coarse_model"}
    return (options.method, options.preset) == ("ml-dd", "tuned") and not chosen
