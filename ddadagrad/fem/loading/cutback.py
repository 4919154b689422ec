"""An increment that fails is cut back by half, and the load step is reached in several."""

from ddadagrad.fem.loading.contact_loop import Outcome, solve_until_contact_holds
from ddadagrad.fem.loading.increment import IncrementSolver


def finish_step(solver: IncrementSolver) -> Outcome:
    """Solve up to the end of the present load step, or to a failure that no cutback mends."""
    history = solver.history
    while True:
        result, u, _ = outcome = solve_until_contact_holds(solver)
        too_slow = result.status == "max_cycles" and not solver.cycles_are_given
        diverged = too_slow or result.status in ("stalled", "not_finite")
        # A body that was held when the increment began may stay so in a shorter one.
        came_loose = result.status == "unbounded" and history.renewals > 0
        failed = (
            came_loose or result.status == "contact_failed" or (diverged and solver.may_cut_back)
        )
        if failed and solver.has_shorter_increment:
            history.cut_back()
        elif result.converged and not history.ends_step:
            history.advance(u.copy())
        else:
            return outcome
