"""The four methods, as schedules of Taylor steps and descents."""

from ddadagrad.core.level import Iteration, Subspace, TaylorStep
from ddadagrad.core.taylor import CauchyStep, chebyshev_steps, rate_step
from ddadagrad.methods.settings import Settings
from ddadagrad.steps.momentum import MomentumStep


def _steps(count: int, settings: Settings) -> list[TaylorStep]:
    if settings.scaled:
        return chebyshev_steps(count, settings.kappa_s)
    if settings.step == "rate" and settings.momentum:
        return [MomentumStep(settings.gamma, settings.momentum, settings.kappa_s)] * count
    if settings.step == "rate":
        return [rate_step(settings.gamma)] * count
    return [CauchyStep(settings.curvature, settings.gamma)] * count


def taylor(count: int, settings: Settings) -> list[Iteration]:
    """Return Taylor steps. Chebyshev steps descend only together, so they are guarded as one."""
    if settings.scaled or (settings.step == "rate" and not settings.kappa_gs):
        return [Iteration(_steps(count, settings))] if count else []
    return [Iteration([step]) for step in _steps(count, settings)]


def descent(subspace: Subspace, settings: Settings) -> list[Iteration]:
    """Return a recursive iteration, which becomes one Taylor step if it is void."""
    return [Iteration(_steps(1, settings), subspace)]


def v_cycle(count: int, coarse: Subspace, settings: Settings) -> list[Iteration]:
    """Return ML's schedule."""
    return taylor(count, settings) + descent(coarse, settings) + taylor(count, settings)


def top(settings: Settings, coarse: Subspace | None, parts: Subspace | None) -> list[Iteration]:
    """Return the finest level's schedule. One subdomain alone is the level itself."""
    if not settings.decomposed:
        if coarse:
            return v_cycle(settings.smoothing_steps, coarse, settings)
        return taylor(max(settings.taylor_steps, 1), settings)
    local = descent(parts, settings) if parts else taylor(settings.local_steps, settings)
    local *= settings.exchanges
    if not coarse:
        return local + taylor(settings.taylor_steps, settings)
    return (local if settings.scaled else []) + descent(coarse, settings) + local
