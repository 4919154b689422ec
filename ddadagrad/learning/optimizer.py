"""ADAGB2's first-order Taylor step as a PyTorch optimiser, for training loops of one's own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn.parameter import is_lazy

from ddadagrad.core.weights import first_weight
from ddadagrad.errors import InputError
from ddadagrad.methods.settings import Settings, checked, checked_number
from ddadagrad.steps.learning_rate import WARM_UP


def _plain(value: Any) -> Any:
    """Replace NumPy's arrays and numbers, which `torch.load` refuses, by tensors and Python's."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.astype(complex if np.iscomplexobj(value) else float))
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value


def _sides(bounds: Any) -> tuple[Any, Any]:
    """Return a group's lower and upper bound."""
    try:
        lower, upper = bounds if bounds is not None and len(bounds) else (None, None)
    except (TypeError, ValueError):
        raise InputError("bounds must be a pair, (lower, upper)") from None
    return lower, upper


def _real(x: torch.Tensor) -> torch.Tensor:
    """View a complex tensor as pairs of real numbers, as PyTorch's own optimisers do."""
    return torch.view_as_real(x) if x.is_complex() else x


def _for_both_parts(bound: Any) -> torch.Tensor | None:
    """Shape a complex parameter's bound for its real view. A real bound holds for each part."""
    if bound is None:
        return None
    exact = bound if torch.is_tensor(bound) else torch.from_numpy(np.array(bound))
    return _real(exact) if exact.is_complex() else exact.unsqueeze(-1)


def representable(lower: Any, upper: Any, like: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return bounds in a parameter's own precision, rounded inward so that they hold exactly."""
    given_sides, rounded = [], []
    for given, outside in ((lower, -math.inf), (upper, math.inf)):
        bound = outside if given is None else _plain(given)
        exact = torch.as_tensor(bound, dtype=torch.float64).detach()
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

    `bounds` is (lower, upper): numbers, tensors, arrays or None. With `momentum`, a running mean of
    d sets the step. With no `varsigma`, w starts from the first gradient's scale. Groups may
    differ. A parameter that is frozen or lazy is left alone until it has a gradient.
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
        """Check the group's options, and move its trainable parameters into their bounds."""
        super().add_param_group(param_group)
        group = self.param_groups.pop()  # until it has passed the checks
        checked_number("lr", float(group["lr"]), float, 0, 1e300)
        for name in ("varsigma", "momentum"):
            if group[name] is not None:
                group[name] = checked(name, _plain(group[name]))
        group["lr"], group["bounds"] = _plain(group["lr"]), _plain(_sides(group["bounds"]))
        ready = [x for x in group["params"] if x.requires_grad and not is_lazy(x)]
        boxes = [self._box(group, x) for x in ready]
        with torch.no_grad():
            for x, box in zip(ready, boxes, strict=True):
                if box:
                    _real(x).clamp_(*box)
        self.param_groups.append(group)

    def state_dict(self) -> dict[str, Any]:
        """Return the state, in types that `torch.load` accepts."""
        state = super().state_dict()
        state["param_groups"] = [
            {name: _plain(value) for name, value in group.items()}
            for group in state["param_groups"]
        ]
        return state

    @staticmethod
    def _box(group: dict[str, Any], x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor] | None:
        """Return the bounds of a parameter's real view, if it has any."""
        lower, upper = _sides(group["bounds"])
        if lower is None and upper is None:
            return None
        if x.is_complex():
            lower, upper = _for_both_parts(lower), _for_both_parts(upper)
        return representable(lower, upper, _real(x))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. An entry whose gradient is not finite stays where it is."""
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def _step_group(self, group: dict[str, Any]) -> None:
        moving = [each for each in group["params"] if each.grad is not None]
        points, states = list(map(_real, moving)), [self.state[each] for each in moving]
        boxes = [self._box(group, each) for each in moving]
        gradients = (_real(each.grad.to_dense().resolve_conj()) for each in moving)
        descents = [torch.nan_to_num(-g, 0.0, 0.0, 0.0) for g in gradients]
        for x, d, box, state in zip(points, descents, boxes, states, strict=True):
            if box:
                if "weights" not in state:  # it may have been frozen or lazy until now
                    x.clamp_(*box)
                d.clamp_(box[0] - x, box[1] - x)
        if any("weights" not in state for state in states):
            norm = math.hypot(*(d.norm().item() for d in descents))
            first = first_weight(group["varsigma"], norm, sum(d.numel() for d in descents))
            for x, state in zip(points, states, strict=True):
                if "weights" not in state:
                    state["weights"] = torch.full_like(x, max(first, torch.finfo(x.dtype).tiny))
        for x, d, box, state in zip(points, descents, boxes, states, strict=True):
            rate = float(group["lr"])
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
