"""ADAGB2's first-order Taylor step as a PyTorch optimiser, for training loops of one's own."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ddadagrad.core.settings import checked, checked_number
from ddadagrad.errors import InputError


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

    `bounds` is (lower, upper): numbers, tensors or None. Each parameter group may have its own.
    """

    def __init__(
        self, params: Any, lr: float = 0.01, bounds: Any = (None, None), varsigma: float = 1e-4
    ) -> None:
        super().__init__(params, {"lr": lr, "bounds": bounds, "varsigma": varsigma})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Check the group's options, and move its parameters into their bounds."""
        super().add_param_group(param_group)
        checked_number("lr", float(param_group["lr"]), float, 0, 1e300)
        checked("varsigma", param_group["varsigma"])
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
                bounded = any(side is not None for side in group["bounds"] or ())
                for x in (x for x in group["params"] if x.grad is not None):
                    d = torch.nan_to_num(-x.grad.to_dense(), 0.0, 0.0, 0.0)
                    if bounded:
                        lower, upper = self._box(group, x)
                        d.clamp_(lower - x, upper - x)
                    if "weights" not in self.state[x]:
                        self.state[x]["weights"] = torch.full_like(x, math.sqrt(group["varsigma"]))
                    x.addcdiv_(d, self.state[x]["weights"].hypot_(d), value=float(group["lr"]))
                    if bounded:
                        x.clamp_(lower, upper)
        return loss
