"""Modules and measures that do more than a chain of plain layers does."""

import numpy as np
import pytest
from mpi4py import MPI

import ddadagrad

torch = pytest.importorskip("torch")
nn = torch.nn
INPUTS = 3 + torch.randn(64, 3, generator=torch.Generator().manual_seed(0))
DD = {"method": "dd", "subdomains": 2, "local_steps": 3, "batch_size": 16, "max_cycles": 3}


def error(model, inputs):
    return (model(inputs) - inputs[:, :1]).square().mean()


class Scaled(nn.Linear):
    """Reads a value that its caller leaves with it."""

    def forward(self, x):
        return super().forward(x) * self.left[0]


class Tangled(nn.Module):
    """`second` depends on `first` in some way that autograd does not show on its input."""

    def __init__(self, way):
        super().__init__()
        self.first, self.way = nn.Linear(3, 3), way
        self.second = Scaled(3, 3) if way == "attribute" else nn.Linear(3, 3)
        self.clip = nn.Hardtanh(inplace=True)

    def forward(self, x):
        hidden = self.first(x)
        if self.way == "detached":
            return hidden * self.second(hidden.detach())
        if self.way == "no_grad":
            with torch.no_grad():
                gate = self.second(self.first(x))
            return hidden * gate
        if self.way == "attribute":
            self.second.left = [hidden]
            return self.second(x)
        if self.way == "swapped":
            weights = {name: each.detach() for name, each in self.first.named_parameters()}
            return hidden * torch.func.functional_call(self.second, weights, x)
        self.clip(gate := self.second(x))
        return hidden * gate


@pytest.mark.parametrize("way", ["detached", "no_grad", "attribute", "swapped", "in place"])
def test_a_subdomain_gets_the_true_gradient_of_a_tangled_module(way):
    from ddadagrad.learning.data import samples_of
    from ddadagrad.learning.models import Batches, NetworkModel

    torch.manual_seed(0)
    whole = NetworkModel(Tangled(way), error, Batches(samples_of(INPUTS), 64, (0, 0)))
    x, full, local = whole.flat(), np.empty(24), np.empty(12)
    whole.gradient(x, full)
    (part := whole.part(np.arange(12), None)).begin_call(x)
    for _ in range(3):
        x[:12] += 0.1
        part.gradient(x[:12], local)
    whole.gradient(x, full)
    np.testing.assert_allclose(local, full[:12], rtol=1e-4, atol=1e-5)


def normed(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))


def test_after_subdomains_a_batch_norm_has_the_statistics_of_the_last_weights():
    ddadagrad.train(model := normed(), error, INPUTS, learning_rate=0.3, **DD)
    torch.testing.assert_close(model[1].running_mean, model[0](INPUTS).mean(0))
    assert model[1].momentum == 0.1


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("preset", ["tuned", "paper"])
def test_subdomains_give_the_same_model_on_any_ranks_buffers_included(comm, preset):
    def trained(ranks, loss):
        model = normed(seed=ranks.rank)
        model[0].bias.requires_grad_(False)
        model[3] = nn.utils.parametrizations.spectral_norm(model[3])
        options = DD | {"subdomains": 3, "preset": preset, "comm": ranks}
        ddadagrad.train(model, loss, INPUTS, **options)
        return torch.cat([each.ravel() for each in model.state_dict().values()]).tolist()

    alone = comm.bcast(trained(MPI.COMM_SELF, error))
    assert trained(comm, error) == pytest.approx(alone, abs=1e-6)
    rng = np.random.default_rng(comm.rank)
    noisy = trained(comm, lambda model, x: error(model, x + rng.normal()))
    assert comm.allgather(noisy) == [noisy] * comm.size


def test_a_measure_may_use_autograd_or_count_on_its_absence():
    def slope(model):
        x = INPUTS.clone().requires_grad_()
        return {"value": torch.autograd.grad(model(x).sum(), x, create_graph=True)[0][0, 0]}

    def output(model):
        return {"value": model(torch.eye(3)).numpy()[0, 0]}

    for measure in slope, output:
        model = nn.Linear(3, 1, bias=False)
        result = ddadagrad.train(model, error, INPUTS, epochs=2, measure=measure)
        assert result.history["value"][-1] == model.weight[0, 0].item()
        assert model.training


def test_lazy_layers_are_trained_and_complex_ones_refused():
    result = ddadagrad.train(nn.LazyLinear(1), error, INPUTS, max_cycles=1)
    assert result.unknowns == 4
    with pytest.raises(ddadagrad.InputError, match="'weight' is complex"):
        ddadagrad.train(nn.Linear(3, 1, dtype=torch.complex64), error, INPUTS)


def test_subdomains_with_a_batch_norm_resume_bit_for_bit(tmp_path):
    def trained(**options):
        ddadagrad.train(model := normed(), error, INPUTS, **DD | options)
        return torch.cat([each.ravel() for each in model.parameters()] + [model[1].running_var])

    trained(max_cycles=1, checkpoint=tmp_path)
    assert torch.equal(trained(checkpoint=tmp_path, resume=True), trained())
