import json
from types import SimpleNamespace

import pytest
from helpers import OBSTACLE, ROOT, launch, unit_mesh, write_problem
from scaling_model import extrapolated
from traces import Event, Network, replayed

from ddadagrad.parallel.team import Team


def test_a_replay_waits_for_the_slower_rank_and_for_messages():
    first = [Event(1, "send", {1: 200}), Event(1, "reduce", {-1: 100}), Event(2, "work", {})]
    second = [Event(0.5, "receive", {}, (0,)), Event(4, "reduce", {-1: 100})]
    network = Network(latency=0.25, bandwidth=100)
    assert replayed([first, second], network) == pytest.approx(1 + 2.25 + 4 + 1.25 + 2)
    assert replayed([first, second], network, 1024) == pytest.approx(1 + 2.25 + 4 + 12.5 + 2)


def test_the_model_takes_its_slope_from_small_runs_and_its_level_from_a_full_one():
    def run(ranks, share, seconds):
        first = [Event(0.01 * ranks, "send", {}), Event(seconds, "work", {})]
        return {"unknowns": share * ranks, "traces": [first] + [[]] * (ranks - 1)}

    small = [run(1, 100, 1), run(4, 100, 2), run(16, 100, 3)]
    full = [run(1, 400, 4), run(8, 400, 6)]
    assert extrapolated(small, small, Network(0, 1), 1024) == pytest.approx(3 + 0.5 * 6)
    assert extrapolated(small, full, Network(0, 1), 1024) == pytest.approx(6 + 0.5 * 7)


@pytest.mark.parametrize(("ranks", "rounds"), [(2, 1), (5, 3), (1024, 10)])
def test_dealing_takes_logarithmically_many_rounds(ranks, rounds):
    post, arrival = {0: range(ranks)}, {0: 0}
    for rank in range(ranks):

        def send(share, target, rank=rank):
            arrival[rank] += 1
            post[target], arrival[target] = share, arrival[rank]

        team = SimpleNamespace(
            rank=rank, size=ranks, send=send, receive=lambda _, rank=rank: post[rank]
        )
        whole = post[0] if rank == 0 else None
        assert Team.deal(team, whole, lambda held, some: [r for r in held if r in some]) == [rank]
    assert max(arrival.values()) == rounds


def test_a_real_run_is_recorded_and_replayed(tmp_path):
    driver = ROOT / "drivers/measure/scaling_model.py"
    done = launch(driver, "strong", "--cells", 60, "--ranks", 2, "--repeats", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    one, two = (line.strip("| ").split(" | ") for line in done.stdout.splitlines()[2:4])
    assert one[1] == two[1] == "3,721"
    assert int(one[7]) == 0 < int(two[7])


def test_a_study_takes_a_problem_file_as_it_is(tmp_path):
    path = write_problem(tmp_path, unit_mesh("triangle", 12), OBSTACLE)
    options = "--problem", path, "--ranks", 1, "--repeats", 1, "--folder", "."
    done = launch(ROOT / "drivers/scaling.py", "strong", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (row,) = json.loads((tmp_path / "strong.json").read_text())
    assert row["unknowns"] == 13**2
    assert row["seconds"] == row["setup_seconds"] + row["solve_seconds"]
