"""Train a small network with bounded weights: by the optimiser, by depth, and by layers."""

import torch
from matplotlib.figure import Figure
from torch import nn

import ddadagrad

torch.manual_seed(0)
inputs = 4 * torch.rand(512, 2) - 2
data = inputs, inputs[:, :1].sin() * inputs[:, 1:].cos()


def network() -> nn.Module:
    """Return a new network whose middle can be coarsened in depth."""
    blocks = [nn.Sequential(nn.Linear(16, 16), nn.Tanh()) for _ in range(5)]
    return nn.Sequential(nn.Linear(2, 16), ddadagrad.ResidualStack(blocks, 2), nn.Linear(16, 1))


def loss(model: nn.Module, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """Return the mean square error on a batch."""
    return (model(x) - y).square().mean()


model = network()
optimiser = ddadagrad.ADAGB2(model.parameters(), 0.1, (-1, 1), varsigma=None, momentum=0.9)
for _ in range(300):
    optimiser.zero_grad()
    loss(model, *data).backward()
    optimiser.step()
losses = {"ADAGB2": loss(model, *data).item()}

for method in ("ml", "dd"):
    model = network()
    options = {"learning_rate": 0.05, "epochs": 60, "bounds": (-1, 1), "subdomains": 3}
    ddadagrad.train(model, loss, data, method=method, **options)
    losses[method] = loss(model, *data).item()
print(losses)

figure = Figure(figsize=(8, 3.6), layout="constrained")
fields = {"sin x cos y": data[1], "the last network": model(inputs).detach()}
for axes, (title, values) in zip(figure.subplots(1, 2), fields.items(), strict=True):
    axes.tricontourf(*inputs.T, values[:, 0], torch.linspace(-1.1, 1.1, 23), extend="both")
    axes.set_title(title)
figure.savefig("own_network.png")
