"""What happens once an epoch: measures, the decay of the rate, and the decision to stop."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from ddadagrad.core.result import Progress
from ddadagrad.core.state import State
from ddadagrad.errors import InputError
from ddadagrad.learning.buffers import take_from_root
from ddadagrad.learning.network import Network
from ddadagrad.solver.monitor import Stateful
from ddadagrad.steps.learning_rate import LearningRate
from ddadagrad.subspaces.hierarchy import Hierarchy

Rows = list[dict[str, float]]
Measure = Callable[[torch.nn.Module], Mapping[str, float]]
# Gradients that a run may have taken since it last moved.
_MOST_UNDONE = 500


class Epochs(Stateful):
    """After each unit of parallel cost: measure, decay the learning rate, and decide."""

    def __init__(
        self,
        network: Network,
        hierarchy: Hierarchy,
        rate: LearningRate,
        share: float,
        decay_at: Sequence[float],
        measure: Measure | None,
        decide: Callable[[Rows], str | None],
    ) -> None:
        self.hierarchy, self.share, self.measure, self.decide = hierarchy, share, measure, decide
        self.decay_at, self._rate, self._first_rate = decay_at, rate, rate.value
        self._models, self._shares = network.models, network.shares
        self._decomposed = network.method.settings.decomposed
        self._measure_needs_autograd = False
        self.rows: Rows = []
        self.status: str | None = None

    def _costs(self) -> tuple[float, float]:
        total, parallel = self.hierarchy.work.costs(self.hierarchy.source.team, last=True)
        return self.share * total[-1], self.share * parallel[-1]

    def record(self, cycle: int, costs: tuple[float, float], seconds: float, size: float) -> None:
        """Make the module the iterate's on all ranks, and add a row for it, unless it has one."""
        model = self._models[0]
        model.load(self.hierarchy.top.x)
        if self._decomposed:
            # The whole network runs too seldom for its running means to keep up with its weights.
            model.renew_statistics()
        take_from_root(model.module, self.hierarchy.source.team)
        if not self.rows or self.rows[-1]["cycle"] != cycle:
            row = {"cycle": cycle, "cost": costs[0], "parallel_cost": costs[1], "seconds": seconds}
            self.rows.append(row | {"criticality": size} | self._measured(model.module))

    def __call__(self, now: Progress) -> bool:
        """Say whether to stop."""
        team = self.hierarchy.source.team
        costs = _, epoch = self._costs()
        # A resumed run comes back to the cycle of its last row, and must decide again.
        last = self.rows[-1] if self.rows else {"parallel_cost": -1, "cycle": now.cycle}
        if int(epoch) == int(last["parallel_cost"]) and now.cycle != last["cycle"]:
            return False
        self.record(now.cycle, costs, now.seconds, now.criticality)
        self._set_rate()
        self.status = next(filter(None, team.allgather(self.decide(self.rows))), None)
        return self.status is not None

    def _set_rate(self) -> None:
        decays = sum(self.rows[-1]["parallel_cost"] >= epoch for epoch in self.decay_at)
        self._rate.value = self._first_rate / 10**decays

    def _buffers(self) -> dict[str, torch.Tensor]:
        modules = enumerate(model.module for model in self._models)
        return {f"buffer{k}.{name}": b for k, m in modules for name, b in m.named_buffers()}

    def dump(self, state: State) -> None:
        """Add the history, the places in the streams of batches, and the modules' buffers."""
        state.facts |= {"epochs": self.rows, "batch_size": self._models[0].batches.size}
        state.facts["batch_shares"] = self._shares
        state.facts["batches"] = [model.batches.drawn for model in self._models]
        state.arrays |= {name: buffer.numpy() for name, buffer in self._buffers().items()}

    def before_load(self, state: State) -> None:
        """Step back to the batch of the saved gradient: the last, unless a step was undone."""
        if state.facts["batch_size"] != self._models[0].batches.size:
            raise InputError(f"it was made with batch_size = {state.facts['batch_size']}")
        model, drawn, saved = self._models[0], state.facts["batches"][0], state.vectors["exact_g"]
        # Dropout and batch norms make the gradient depend on how its batch was shared.
        gradient, model.shares = np.empty(len(saved)), state.facts.get("batch_shares", 1)
        for earlier in reversed(range(max(drawn - _MOST_UNDONE, 0), drawn)):
            model.batches.drawn = earlier
            model.gradient(state.vectors["x"], gradient)
            model.batches.drawn = earlier
            if np.linalg.norm(gradient - saved) <= 100 * model.epsilon * np.linalg.norm(saved):
                return
        model.batches.drawn = drawn - 1

    def load(self, state: State) -> None:
        """Take back what `dump` added."""
        self.rows = state.facts["epochs"]
        for model, drawn in zip(self._models, state.facts["batches"], strict=True):
            model.batches.drawn, model.shares = drawn, self._shares
        for name, buffer in self._buffers().items():
            buffer.copy_(torch.from_numpy(state.arrays[name]))
        self._set_rate()

    def _measured(self, module: torch.nn.Module) -> dict[str, float]:
        if self.measure is None:
            return {}
        modes = {each: each.training for each in module.modules()}
        try:
            values = self._call_measure(self.measure, module.eval())
        finally:
            for each, mode in modes.items():
                each.training = mode
        with torch.no_grad():
            return {name: float(value) for name, value in values.items()}

    def _call_measure(self, measure: Measure, module: torch.nn.Module) -> Mapping[str, float]:
        """Do without autograd, which saves memory and allows `.numpy()`, until that fails."""
        if not self._measure_needs_autograd:
            try:
                with torch.no_grad():
                    return measure(module)
            except RuntimeError:
                # PyTorch has no class for this error. Any other will be raised again below.
                self._measure_needs_autograd = True
        return measure(module)
