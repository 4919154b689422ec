import copy

import numpy as np
import pytest
from helpers import level_of, quadratic, random_box, random_spd

import ddadagrad
from ddadagrad.steps.learning_rate import LearningRate, RateStep

torch = pytest.importorskip("torch")


def descend(optimiser, x, loss, steps):
    for _ in range(steps):
        optimiser.zero_grad()
        loss(x).backward()
        optimiser.step()


def test_without_bounds_it_is_pytorchs_adagrad():
    ours, theirs = (torch.linspace(-1, 2, 5, dtype=torch.float64).requires_grad_() for _ in "12")
    descend(ddadagrad.ADAGB2([ours], lr=0.1, varsigma=0.01), ours, lambda x: (x**4).sum(), 9)
    adagrad = torch.optim.Adagrad([theirs], lr=0.1, initial_accumulator_value=0.01, eps=0)
    descend(adagrad, theirs, lambda x: (x**4).sum(), 9)
    torch.testing.assert_close(ours, theirs)


def test_with_bounds_it_is_the_recursions_step():
    rng = np.random.default_rng(0)
    matrix, offset, box = random_spd(rng, 9), rng.normal(size=9), random_box(rng, 9)
    level = level_of(quadratic(matrix, offset), np.clip(0.0, *box), *box)
    x, dense = (
        torch.zeros(9, dtype=torch.float64, requires_grad=True),
        torch.tensor(matrix.toarray()),
    )
    optimiser = ddadagrad.ADAGB2([x], 0.3, tuple(map(torch.tensor, box)), varsigma=0.01)
    descend(optimiser, x, lambda x: x @ (dense @ x / 2 + torch.tensor(offset)), 12)
    for _ in range(12):
        RateStep(LearningRate(0.3))(level)
    np.testing.assert_allclose(x.detach(), level.x, atol=1e-12)


def test_groups_schedulers_and_state():
    def made():
        pair = [torch.ones(3, requires_grad=True) for _ in "12"]
        groups = [{"params": pair[:1], "bounds": (0.7, None)}, {"params": pair[1:], "lr": 0.05}]
        return pair, ddadagrad.ADAGB2(groups, lr=0.5)

    def loss(pair):
        return sum((x**2).sum() for x in pair)

    pair, optimiser = made()
    schedule = torch.optim.lr_scheduler.StepLR(optimiser, 1)
    descend(optimiser, pair, loss, 3)
    schedule.step()
    assert 0.7 <= pair[0].min().item() < 0.700001  # float32(0.7) lies below 0.7
    twins, restored = made()
    restored.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    twins[0].data, twins[1].data = pair[0].data.clone(), pair[1].data.clone()
    descend(optimiser, pair, loss, 2)
    descend(restored, twins, loss, 2)
    assert restored.param_groups[1]["lr"] == pytest.approx(0.005)
    assert torch.equal(pair[1], twins[1])


@pytest.mark.parametrize(
    "options", [{"lr": -1}, {"bounds": (1, 0)}, {"bounds": (torch.ones(2), None)}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ddadagrad.InputError):
        ddadagrad.ADAGB2([torch.ones(3, requires_grad=True)], **options)


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_with_momentum_it_is_the_step_of_train_at_any_scale_of_the_loss(scale):
    def model_and_loss(factor):
        torch.manual_seed(0)
        return torch.nn.Linear(3, 1).double(), lambda m, x: factor * (m(x) - 1).square().mean()

    inputs = torch.randn(16, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    (whole, loss), (own, scaled) = model_and_loss(1.0), model_and_loss(scale)
    result = ddadagrad.train(whole, loss, [inputs], learning_rate=0.1, max_cycles=6)
    optimiser = ddadagrad.ADAGB2(own.parameters(), 0.1, varsigma=None, momentum=0.9)
    descend(optimiser, own, lambda m: scaled(m, inputs), 8 * result.cycles)
    assert loss(own, inputs) < 0.5 * loss(model_and_loss(1.0)[0], inputs)
    torch.testing.assert_close(list(own.parameters()), list(whole.parameters()))


def test_a_state_dict_without_momentum_loads():
    x = torch.ones(2, requires_grad=True)
    stored = {"state": {0: {"weights": torch.zeros(2)}}}
    stored["param_groups"] = [{"lr": 0.25, "bounds": (None, None), "varsigma": 1e-4, "params": [0]}]
    (optimiser := ddadagrad.ADAGB2([x], momentum=0.9)).load_state_dict(stored)
    descend(optimiser, x, torch.sum, 1)
    assert x.tolist() == [0.75, 0.75]


def test_frozen_integer_and_lazy_parameters_are_left_alone_until_they_have_a_gradient():
    frozen, whole, lazy = torch.full((2,), 5.0), torch.tensor([7]), torch.nn.LazyLinear(1)
    optimiser = ddadagrad.ADAGB2([frozen, whole, *lazy.parameters()], bounds=(-0.1, 0.1))
    descend(optimiser, lazy, lambda layer: layer(torch.ones(3)).sum(), 2)
    assert (frozen.tolist(), whole.tolist()) == ([5, 5], [7])
    assert lazy.weight.abs().max() <= 0.1
    descend(optimiser, frozen.requires_grad_(), torch.sum, 1)
    assert frozen.tolist() == pytest.approx([0.09, 0.09], abs=1e-4)


@pytest.mark.parametrize("bounds", [None, (-0.5, np.array([0.2, 2.0]))])
def test_a_complex_parameter_moves_as_its_two_parts_do(bounds):
    z, parts = torch.zeros(2, dtype=torch.complex64), torch.zeros(2, 2)
    target = torch.tensor([1 - 2j, 0.3 + 1j])
    for x, aim in (z, target), (parts, torch.view_as_real(target).T):
        optimiser = ddadagrad.ADAGB2([x.requires_grad_()], 0.5, bounds, momentum=0.5)
        descend(optimiser, x, lambda x, aim=aim: (x - aim).abs().square().sum(), 30)
    assert z.abs().min() > 0.5
    torch.testing.assert_close(torch.view_as_real(z).T, parts)


def test_numpy_options_give_a_state_that_torch_loads(tmp_path):
    x, bounds = torch.ones(2, requires_grad=True), (np.array([0.9, 0.8])[::-1], np.float32(2))
    optimiser = ddadagrad.ADAGB2([x], np.float64(0.5), bounds, np.float32(1e-4), np.float64(0))
    descend(optimiser, x, torch.sum, 1)
    torch.save(optimiser.state_dict(), tmp_path / "state.pt")
    (restored := ddadagrad.ADAGB2([x])).load_state_dict(torch.load(tmp_path / "state.pt"))
    descend(restored, x, torch.sum, 20)
    assert x.tolist() == pytest.approx([0.8, 0.9])
