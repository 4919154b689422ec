"""ADAGB2's first-order Taylor step as a PyTorch optimiser, for training loops of one's own."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ddadagrad.core.weights import first_weight
from ddadagrad.errors import InputError
from ddadagrad.methods.settings import Settings, checked, checked_number
from ddadagrad.steps.learning_rate import WARM_UP


def representable(lower: Any, upper: Any, like: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return bounds in a parameter's own precision, rounded inward so that they hold exactly."""
    given_sides, rounded = [], []
    for given, outside in ((lower, -math.inf), (upper, math.inf)):
        exact = torch.as_tensor(outside if given is None else given, dtype=torch.float64).detach()
        near = exact.to(like.dtype)
        inward = torch.nextafter(near, torch.full_like(near, -outside))
        given_sides.append(exact)
        rounded.append(torch.where((near.double() - exact) * outside > 0, inward, near))
    low, high = rounded
    try:
        low.expand(like.shape), high.expand(like.shape)
    except RuntimeError:
        raise InputError(f"bounds do not fit a parameter of shape {tuple(like.shape)}") from None
    if not (given_sides[0] <= given_sides[1]).all():
        raise InputError("a lower bound is above its upper bound, or one of them is NaN")
    return torch.minimum(low, high).to(like.device), high.to(like.device)


class ADAGB2(torch.optim.Optimizer):
    """Step by lr·Δ against the gradient, where Δ = |d| / w and d is the projected gradient.

    `bounds` is (lower, upper): numbers, tensors or None. With `momentum`, a running mean of d sets
    the step. With no `varsigma`, w starts from the first gradient's scale. Groups may differ.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 0.01,
        bounds: Any = (None, None),
        varsigma: float | None = 1e-4,
        momentum: float = 0.0,
    ) -> None:
        options = {"lr": lr, "bounds": bounds, "varsigma": varsigma, "momentum": momentum}
        super().__init__(params, options)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Check the group's options, and move its parameters into their bounds."""
        super().add_param_group(param_group)
        checked_number("lr", float(param_group["lr"]), float, 0, 1e300)
        for name in ("varsigma", "momentum"):
            if param_group[name] is not None:
                param_group[name] = checked(name, param_group[name])
        with torch.no_grad():
            for x in param_group["params"]:
                x.clamp_(*self._box(param_group, x))

    @staticmethod
    def _box(group: dict[str, Any], x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        lower, upper = group["bounds"] or (None, None)
        return representable(lower, upper, x)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. An entry whose gradient is not finite stays where it is."""
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def _step_group(self, group: dict[str, Any]) -> None:
        bounded = any(side is not None for side in group["bounds"] or ())
        moving = [x for x in group["params"] if x.grad is not None]
        descents = [torch.nan_to_num(-x.grad.to_dense(), 0.0, 0.0, 0.0) for x in moving]
        boxes = [self._box(group, x) if bounded else None for x in moving]
        for x, d, box in zip(moving, descents, boxes, strict=True):
            if box:
                d.clamp_(box[0] - x, box[1] - x)
        if new := [x for x in moving if "weights" not in self.state[x]]:
            norm = math.hypot(*(d.norm().item() for d in descents))
            first = first_weight(group["varsigma"], norm, sum(d.numel() for d in descents))
            for x in new:
                floor = torch.finfo(x.dtype).tiny
                self.state[x]["weights"] = torch.full_like(x, max(first, floor))
        for x, d, box in zip(moving, descents, boxes, strict=True):
            state, rate = self.state[x], float(group["lr"])
            weights = state["weights"].hypot_(d)
            # A state_dict of release 0.1 has no momentum.
            if momentum := group.get("momentum"):
                d, rate = _mean_step(state, d, rate, momentum), 1.0
            x.addcdiv_(d, weights, value=rate)
            if box:
                x.clamp_(*box)


def _mean_step(state: dict[str, Any], d: torch.Tensor, rate: float, momentum: float) -> Any:
    """Return `MomentumStep`'s step, times the weights."""
    if "mean" not in state:
        state["mean"], state["step"] = torch.zeros_like(d), 0
    state["step"] += 1
    step = rate * min(1.0, state["step"] / WARM_UP) * state["mean"].lerp_(d, 1 - momentum)
    limit = Settings.kappa_s * d.abs()
    return step.clamp_(-limit, limit)
