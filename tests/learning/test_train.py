import json
import runpy

import numpy as np
import pytest
import skfem
from helpers import ROOT, launch
from mpi4py import MPI

import ddadagrad
from ddadagrad.cli.main import main

torch = pytest.importorskip("torch")
nn = torch.nn


def regression(depth=5):
    torch.manual_seed(0)
    inputs = torch.randn(256, 3)
    blocks = [nn.Sequential(nn.Linear(8, 8), nn.Tanh()) for _ in range(depth)]
    layers = (
        nn.Linear(3, 8),
        nn.ReLU(inplace=True),
        ddadagrad.ResidualStack(blocks),
        nn.Linear(8, 1),
    )
    return nn.Sequential(*layers), (inputs, inputs[:, :1].sin() + inputs[:, 1:2])


def square_error(model, inputs, targets):
    return (model(inputs) - targets).square().mean()


@pytest.mark.parametrize("preset", ["tuned", "paper"])
@pytest.mark.parametrize("method", ["adagb2", "ml", "dd", "ml-dd"])
def test_the_loss_falls_and_bounds_are_satisfied_every_step(method, preset):
    model, data = regression()
    before, largest = square_error(model, *data).item(), []

    def watched(net, *batch):
        if net is model:
            largest.extend(p.abs().max().item() for p in net.parameters())
        return square_error(net, *batch)

    options = {
        "learning_rate": 0.05,
        "batch_size": 64,
        "epochs": 30,
        "subdomains": 3,
        "local_steps": 5,
    }
    result = ddadagrad.train(
        model, watched, data, method=method, preset=preset, bounds=(-0.6, 0.6), **options
    )
    assert result.status == "max_epochs"
    assert np.max(largest) <= 0.6
    assert square_error(model, *data).item() < 0.15 * before
    np.testing.assert_allclose(
        nn.utils.parameters_to_vector(model.parameters()).detach(), result.x, atol=1e-7
    )


@pytest.mark.parametrize("method", ["adagb2", "ml", "dd"])
def test_the_running_mean_resumes_bit_for_bit(tmp_path, method):
    def trained(**options):
        model, data = regression()
        return ddadagrad.train(model, square_error, data, method=method, subdomains=3, **options).x

    trained(max_cycles=2, checkpoint=tmp_path)
    rows = []
    resumed = trained(max_cycles=4, checkpoint=tmp_path, resume=True, callback=rows.append)
    assert (rows[0]["cycle"], rows[-1]["cycle"]) == (2, 4)
    assert np.isfinite(resumed).all()
    np.testing.assert_array_equal(resumed, trained(max_cycles=4))


def test_a_checkpoint_made_with_the_first_releases_defaults_resumes(tmp_path):
    model, data = regression()
    shared = {"method": "dd", "subdomains": 3, "checkpoint": tmp_path}
    then = {"learning_rate": 0.02, "memory": 3, "momentum": 0, "varsigma": 1e-4, "guard": True}
    ddadagrad.train(model, square_error, data, max_cycles=3, **shared, **then)
    before, model = square_error(model, *data).item(), regression()[0]
    rows = []
    result = ddadagrad.train(
        model, square_error, data, max_cycles=5, resume=True, callback=rows.append, **shared
    )
    assert (rows[0]["cycle"], result.cycles) == (3, 5)
    assert square_error(model, *data).item() < before


def test_a_subdomain_runs_its_frozen_layers_once_and_gets_the_true_gradient():
    from ddadagrad.learning.data import samples_of
    from ddadagrad.learning.models import Batches, NetworkModel

    model, data = regression()
    whole = NetworkModel(model, square_error, Batches(samples_of(data), 256, (0, 0)))
    x, full = whole.flat(), np.empty(whole.ends[-1])
    nodes = np.arange(whole.ends[5], whole.ends[7])
    part, local = whole.part(nodes, None), np.empty(len(nodes))
    whole.gradient(x, full)
    part.begin_call(x)
    products = []
    for _ in range(3):
        x[nodes] += 0.01
        with torch.profiler.profile() as profile:
            part.gradient(x[nodes], local)
        products.append(sum(event.name == "aten::linear" for event in profile.events()))
    whole.gradient(x, full)
    assert products == [7, 4, 4]
    np.testing.assert_allclose(local, full[nodes], atol=1e-6, equal_nan=False)


@pytest.mark.parametrize("depth", [3, 4, 17])
def test_prolongation_is_linear_in_time(depth):
    from ddadagrad.learning.stack import shallower

    def in_time(stack):
        return np.repeat(np.linspace(0, 1, len(stack.blocks)), 72)

    stack = regression(depth)[0][2]
    coarse, transfer = shallower(stack)
    np.testing.assert_allclose(transfer @ in_time(coarse), in_time(stack), atol=1e-12)


def test_cost_counts_samples_and_the_rate_decays():
    model, data = regression()
    rows = []
    result = ddadagrad.train(
        model, square_error, data, batch_size=32, epochs=4, decay_at=[0] * 12, callback=rows.append
    )
    assert result.cost == result.levels[0].evaluations / 8
    assert [int(row["cost"]) for row in rows] == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(
        result.x, nn.utils.parameters_to_vector(regression()[0].parameters()).detach(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "dd", "subdomains": 9}, "7 layer"),
        ({"bounds": {"w": (0, 1)}}, "0.weight"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_input_is_refused(options, words):
    model, data = regression()
    with pytest.raises(ddadagrad.InputError, match=words):
        ddadagrad.train(model, square_error, data, **options)


def test_aniso_data_agrees_with_scikit_fem():
    from ddadagrad.gallery.aniso import solutions

    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    tensor = turn @ np.diag([1, 0.01]) @ turn.T
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*[np.linspace(-1, 1, 35)] * 2), skfem.ElementQuad1()
    )
    matrix = skfem.BilinearForm(
        lambda u, v, _: np.einsum("i...,ij,j...", u.grad, tensor, v.grad)
    ).assemble(basis)
    z = skfem.solve(
        *skfem.condense(
            matrix, skfem.LinearForm(lambda v, _: v).assemble(basis), D=basis.get_dofs()
        )
    )
    np.testing.assert_allclose(
        solutions(np.array([0.7]), np.array([0.01]))[0],
        z[np.lexsort(basis.mesh.p[::-1])],
        atol=1e-12,
    )


def test_anisos_loss_has_the_gradient_of_the_mean_square_error():
    task = ddadagrad.learning_task("aniso", samples=40)
    ours, plain = (
        torch.autograd.grad(f(task.model, *task.data), task.model.parameters())
        for f in (task.loss, square_error)
    )
    torch.testing.assert_close(ours, plain, atol=1e-6, rtol=1e-4)


def test_the_command_trains_indpines_and_saves_its_weights(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = "--output", "w.pt", "--plot", "p.png", "--history", "h.json"
    assert (
        main(
            [
                "train",
                "indpines",
                "--depth",
                "5",
                "--epochs",
                "7",
                "--decay-at",
                "5",
                "--json",
                *files,
            ]
        )
        == 1
    )
    record = json.loads(capsys.readouterr().out)
    assert record["validation_accuracy"] > 0.75
    task = ddadagrad.learning_task("indpines", depth=5)
    assert len(task.data[0]) == 8100
    task.model.load_state_dict(torch.load("w.pt"))
    assert task.measure(task.model)["validation_accuracy"] == record["validation_accuracy"]
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_a_users_copy_of_the_data(tmp_path):
    from scipy.io import savemat

    savemat(tmp_path / "image.mat", {"cube": np.random.default_rng(0).random((6, 5, 4))})
    with pytest.raises(ddadagrad.InputError, match="0 such pairs"):
        ddadagrad.learning_task("indpines", data=tmp_path)
    np.save(tmp_path / "labels.npy", np.arange(30).reshape(6, 5) % 3)
    assert ddadagrad.learning_task("indpines", data=tmp_path).data[0].shape == (16, 4)


def test_the_example_learns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    losses = runpy.run_path(ROOT / "drivers/examples/own_network.py")["losses"]
    assert np.max(list(losses.values())) < 0.005


def test_the_driver_runs_at_its_quick_size(tmp_path):
    done = launch(ROOT / "drivers/measure/learning.py", "--quick", "--folder", tmp_path)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.md"))) == 3


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("name", "size", "measure", "ratios"),
    [
        ("aniso", {"samples": 60}, "validation_loss", (0, 0.2)),
        ("indpines", {"depth": 3}, "validation_accuracy", (2, np.inf)),
    ],
)
def test_ranks_agree_and_the_loss_falls(comm, name, size, measure, ratios):
    results = []
    for ranks in (comm, MPI.COMM_SELF):
        task = ddadagrad.learning_task(name, **size)
        options = {
            "method": "dd",
            "subdomains": 4,
            "local_steps": 5,
            "max_cycles": 20,
            "comm": ranks,
        }
        results.append(
            ddadagrad.train(
                task.model, task.loss, task.data, measure=task.measure, **task.options | options
            )
        )
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-12, equal_nan=False)
    first, *_, last = results[0].history[measure]
    assert ratios[0] < last / first < ratios[1]


class Pairs(torch.utils.data.Dataset):
    def __init__(self, inputs, targets):
        self.inputs, self.targets = inputs, targets

    def __len__(self):
        return len(self.inputs)

    def __getitem__(self, number):
        return self.inputs[number], self.targets[number]


def test_a_dataset_and_a_loader_train_as_their_tensors_do():
    def trained(wrap, **options):
        model, data = regression()
        return ddadagrad.train(model, square_error, wrap(data), epochs=2, **options).x

    loading, expected = torch.utils.data, trained(tuple, batch_size=32)
    np.testing.assert_array_equal(trained(lambda data: Pairs(*data), batch_size=32), expected)
    np.testing.assert_array_equal(trained(lambda d: loading.DataLoader(Pairs(*d), 32)), expected)
    weighted = loading.WeightedRandomSampler(torch.ones(256), 256)
    with pytest.raises(ddadagrad.InputError, match="WeightedRandomSampler"):
        trained(lambda data: loading.DataLoader(Pairs(*data), 32, sampler=weighted))


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("method", ["adagb2", "ml"])
def test_ranks_share_each_batch(comm, method):
    def trained(ranks):
        (model, data), seen = regression(), set()

        def loss(module, inputs, targets):
            seen.add(len(inputs))
            return square_error(module, inputs, targets)

        options = {"method": method, "batch_size": 60, "max_cycles": 2, "comm": ranks}
        return ddadagrad.train(model.double(), loss, [d.double() for d in data], **options).x, seen

    (shared, sizes), (alone, _) = trained(comm), trained(MPI.COMM_SELF)
    assert sizes == {60 // comm.size}
    np.testing.assert_allclose(shared, alone, atol=1e-8)


@pytest.mark.mpi(min_size=2)
def test_ranks_end_with_one_batch_norm_and_resume_from_one_ranks_checkpoint(comm, shared_path):
    def trained(**options):
        model, data = regression()
        model = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.1), model)
        result = ddadagrad.train(model, square_error, data, checkpoint=shared_path, **options)
        return result.cycles, model[0].running_var.tolist()

    if comm.rank == 0:
        trained(max_cycles=3, comm=MPI.COMM_SELF)
    comm.Barrier()
    assert comm.allgather(outcome := trained(max_cycles=6, resume=True)) == [outcome] * comm.size
    assert outcome[0] == 6
