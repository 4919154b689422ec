"""Rollers, obstacles, pairs of surfaces and load steps."""

import json
from dataclasses import replace

import meshio
import numpy as np
import pytest
from helpers import (
    CLAMP,
    STEEL,
    assert_hertz,
    box_mesh,
    command_line,
    everywhere,
    on_any_ranks,
    write_problem,
)

import ddadagrad
from ddadagrad import InputError
from ddadagrad.fem.loading.increment import IncrementSolver
from ddadagrad.io.meshes.reader import read_mesh

CELLS = [
    (2, 1, False),
    (2, 2, True),
    (3, 1, False),
    (3, 2, False),
    (3, 1, True),
    (3, 2, True),
    (3, 2, True, True),
]


@on_any_ranks
@pytest.mark.parametrize("cells", CELLS, ids=str)
def test_a_uniform_pressure_crosses_unlike_meshes(built, cells):
    result, axis = ddadagrad.solve(built("patch", *cells)), cells[0] - 1
    whole = everywhere(result)
    np.testing.assert_allclose(whole["stress"][:, axis], -3, rtol=1e-8)
    np.testing.assert_allclose(
        whole["contact_pressure"], 3 * (whole["points"][:, axis] == 0), atol=3e-8
    )
    np.testing.assert_allclose(result.contact_forces[0], 3 * np.eye(axis + 1)[axis], atol=3e-8)


@on_any_ranks
@pytest.mark.parametrize(
    ("name", "radius", "peak"), [("roller", 6.21, 3585), ("two_spheres", 0.3512, 3870)]
)
def test_hertz_between_bodies(built, name, radius, peak):
    result = ddadagrad.solve(built(name))
    assert_hertz(result, radius, peak)
    assert result.cycles <= 3


@on_any_ranks
def test_a_shrink_fit_has_lames_pressure(built):
    whole = everywhere(ddadagrad.solve(built("shrink_fit")))
    bore = np.isfinite(whole["gap"])
    np.testing.assert_allclose(whole["contact_pressure"][bore], 78.75, rtol=0.03)
    assert abs(whole["gap"][bore]).max() < 1e-12


@pytest.mark.parametrize("factorise", ["auto", "coarsest"])
def test_turning_a_problem_turns_its_solution(built, tmp_path, factorise):
    raw, results = read_mesh(built("roller", 1).with_suffix(".msh")), []
    x, y = raw.points[:, :2].T
    sets = {"axis": abs(x) < 1e-9, "base": y < -199.999, "load": y > 49.9999}
    sets = {name: np.flatnonzero(chosen) for name, chosen in sets.items()}
    sets |= {name: np.unique(raw.groups[name]["line"]) for name in ("rim", "top")}
    for angle in 0, 0.7:
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        cells = [("triangle", raw.cells["triangle"])]
        meshio.Mesh(raw.points[:, :2] @ turn, cells, point_sets=sets).write(tmp_path / "m.inp")
        text = f'[mesh]\nfile = "m.inp"\n{STEEL}[[contact]]\nboundary = "rim"\nagainst = "top"\n'
        text += '[[dirichlet]]\nboundary = ["axis", "base"]\ncomponent = "normal"\nvalue = 0\n'
        (tmp_path / "p.toml").write_text(text + '[[pressure]]\nboundary = "load"\nvalue = 350')
        results.append(ddadagrad.solve(tmp_path / "p.toml", factorise=factorise))
    assert [result.converged for result in results] == [True, True]
    plain, turned = (result.gather()["solution"] for result in results)
    np.testing.assert_allclose(turned, plain @ turn, atol=1e-6 * abs(plain).max())
    assert abs(results[0].cycles - results[1].cycles) <= 2
    np.testing.assert_allclose(results[1].reactions[0], np.array([0, 17500]) @ turn, rtol=1e-6)


@on_any_ranks
def test_a_ball_goes_deep_into_rubber_without_penetrating(built):
    result = ddadagrad.solve(built("indentation"))
    whole = everywhere(result)
    assert result.converged
    assert np.linalg.norm(whole["points"] + whole["solution"] - [0, 0.5], axis=1).min() > 1 - 1e-6
    assert [step.t for step in result.steps] == pytest.approx(np.arange(1, 11) / 10)
    assert -result.obstacle_forces[0][1] == pytest.approx(result.reactions[1][1], rel=1e-6)
    # Hertz for the first step, on a layer that stiffens it by a tenth.
    assert -result.steps[0].obstacle_forces[0][1] == pytest.approx(
        1.1 * 4 / 3 * 3.9 * 0.05**1.5, rel=0.06
    )


def test_steps_resume_in_the_middle_and_make_a_time_series(built, tmp_path):
    import pyvista

    path, calls = built("indentation", size=0.2, steps=3), []
    whole = ddadagrad.solve(path, callback=calls.append)
    left = iter(range(len(calls) * 2 // 3, -1, -1))
    paused = ddadagrad.solve(path, checkpoint=tmp_path / "saved", callback=lambda _: not next(left))
    assert paused.status == "stopped"
    assert 1 < len(paused.steps) <= 3
    rest = []
    resumed = ddadagrad.solve(
        path, checkpoint=tmp_path / "saved", resume=True, callback=rest.append
    )
    assert resumed.converged
    assert len(rest) < len(calls) / 2
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.steps == whole.steps
    for written, opened in ("r.vtu", "r.pvd"), ("r.xdmf", "r.xdmf"):
        resumed.save(tmp_path / written)
        reader = pyvista.get_reader(tmp_path / opened)
        assert reader.time_values == pytest.approx([1 / 3, 2 / 3, 1])
        reader.set_active_time_point(0)
        grid = reader.read()
        grid = grid[0] if isinstance(grid, pyvista.MultiBlock) else grid
        assert (grid["von_mises"].max(), grid["stress"].shape[1]) == (
            whole.steps[0].max_von_mises,
            6,
        )
    done = command_line("solve", path, "--json", "--plot", tmp_path / "r.png")
    assert json.loads(done.stdout)["steps"] == json.loads(json.dumps(whole.steps))


def test_a_step_that_fails_is_halved(tmp_path):
    body = (
        '[energy]\nkind = "neo-hookean"\nyoung = 1\npoisson_ratio = 0.3\n[steps]\ncount = 1\n'
        + CLAMP
    )
    body += '[[dirichlet]]\nwhere = "x == 1"\nvalue = ["0.5 * t", 0]\n'
    path, times = write_problem(tmp_path, box_mesh("triangle", (1, 1), (4, 4)), body), []

    def fails_at_first(self, solve=IncrementSolver.solve):
        times.append(self.history.time)
        return replace(solve(self), **{"status": "stalled"} if len(times) < 3 else {})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(IncrementSolver, "solve", fails_at_first)
        result = ddadagrad.solve(path)
    assert times == [1, 0.5, 0.25, 0.5, 1]
    np.testing.assert_allclose(result.x, ddadagrad.solve(path).x, atol=1e-7)


def block(tmp_path, rest):
    return ddadagrad.solve(
        write_problem(tmp_path, box_mesh("quad", (1, 1), (6, 6)), f"{STEEL}load = [0, -10]\n{rest}")
    )


def test_a_block_falls_into_a_groove_that_no_true_distance_describes(tmp_path):
    result = block(
        tmp_path,
        '[[obstacle]]\ndistance = "3 * (x + y + 0.01)"\n[[obstacle]]\ndistance = "y + 1.01 - x"',
    )
    np.testing.assert_allclose(result.obstacle_forces, [[5, 5], [-5, 5]], rtol=1e-6)
    assert result.x[:, 1].max() < -0.01


def test_a_flat_obstacle_is_a_bound(tmp_path):
    bound = block(tmp_path, CLAMP + '[[bound]]\ncomponent = "y"\nlower = "-2e-5 - y"').gather()
    obstacle = block(tmp_path, CLAMP + '[[obstacle]]\ndistance = "y + 2e-5"').gather()
    assert bound["active"].any()
    for name in bound:
        np.testing.assert_allclose(obstacle[name], bound[name], atol=1e-7 * abs(bound[name]).max())


def test_refusals_and_the_notice_of_sliding(built, tmp_path):
    with pytest.raises(InputError, match="cannot be made a box"):
        block(tmp_path, "".join(f'[[obstacle]]\ndistance = "{d}"\n' for d in ("x", "y", "x + y")))
    path = built("roller", 1, 1.0)
    text = path.read_text()
    path.write_text(text + '[[dirichlet]]\nwhere = "x == 0 and y > 0"\ncomponent = "x"\nvalue = 3')
    with pytest.warns(UserWarning, match="slid"):
        ddadagrad.solve(path)
    (tmp_path / "m.inp").write_text(
        "*Node\n1,0,0\n2,1,0\n3,0,1\n*Element,type=CPS3\n1,1,2,3\n*Nset,nset=a\n1,2\n*Nset,nset=b\n1,3"
    )
    path.write_text(f'[mesh]\nfile = "m.inp"\n{STEEL}[[contact]]\nboundary = "a"\nagainst = "b"')
    with pytest.raises(InputError, match="a nowhere faces b"):
        ddadagrad.solve(path)


@on_any_ranks
@pytest.mark.parametrize("name", ["pin_in_lug", "roller"])
def test_multilevel_contact_is_alike_on_any_subdomains_and_ranks(built, name, launched, request):
    path = built(name, **{"pin_in_lug": {}, "roller": {"size": 0.4}}[name])
    own = (
        request.getfixturevalue("comm").Split(request.getfixturevalue("comm").rank)
        if launched
        else None
    )
    alone = ddadagrad.solve(path, factorise="coarsest", comm=own)
    split = ddadagrad.solve(path, factorise="coarsest", subdomains=16)
    assert (alone.converged, split.converged) == (True, True)
    assert max(alone.cycles, split.cycles) <= 14
    first, second = alone.gather(), everywhere(split)
    for field in "solution", "von_mises", "contact_pressure", "reaction":
        assert abs(second[field] - first[field]).max() < 2e-5 * abs(first[field]).max()


@on_any_ranks
@pytest.mark.parametrize(
    ("name", "old", "new"), [("roller", "-17500", "1"), ("revolved_sphere", "1.5", "-1.5")]
)
def test_a_body_that_is_pulled_out_of_contact_is_unbounded(built, tmp_path, name, old, new):
    path = built(name)
    text = path.read_text().replace(old, new).replace('file = "', f'file = "{path.parent}/')
    (tmp_path / "pulled.toml").write_text(text)
    result = ddadagrad.solve(tmp_path / "pulled.toml")
    assert (result.status, "move along y" in result.message) == ("unbounded", True)
