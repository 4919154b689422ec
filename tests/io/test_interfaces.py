"""Summaries and plots name the forces, and tell the interfaces apart."""

import json

import numpy as np
import pytest
from assembly import Assembly
from helpers import on_any_ranks

import ddadagrad
from ddadagrad.cli.main import main
from ddadagrad.io import plots
from ddadagrad.io.interfaces import Interface, merged

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump")


def stack(folder, kind="quad"):
    """Three blocks of one width are pressed on to a rigid floor. Both interfaces are hidden."""
    a = Assembly(kind, "linear-elastic", steps=2)
    for layer, name in enumerate("abc"):
        material = {"young": 1000.0, "poisson_ratio": 0.0}
        a.add(name, [3 + layer, 6, 3], a.box([0, 3 * layer, 0], [1, 3, 1]), material)
        a.hold(f"{name}_x0", x=0, z=0)
    a.pressures, a.contacts = [("c_y1", 1.0)], [(["b_y0"], ["a_y1"]), (["b_y1"], ["c_y0"])]
    path = a.write(folder, "stack")
    path.write_text(path.read_text() + '[[obstacle]]\nboundary = "a_y0"\ndistance = "y"\n')
    return path


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved."""
    saved, save = [], plots._save
    monkeypatch.setattr(plots, "_save", lambda *given: (saved.append(given[0]), save(*given)))
    return saved


def legend_of(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title() == title)
    return {line.get_label(): line for line in axes.lines}


def test_the_summary_names_each_force(tmp_path, capsys):
    assert main(["solve", str(stack(tmp_path)), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["force_names"] == {
        "reactions": ["a_x0 (x)", "b_x0 (x)", "c_x0 (x)"],
        "obstacle_forces": ["obstacle 1 on a_y0"],
        "contact_forces": ["b_y0 on a_y1", "b_y1 on c_y0"],
        "tie_forces": [],
    }
    assert "  contacts     b_y0 on a_y1  (0, 1)\n               b_y1 on c_y0  (0, -1)\n" in err


@on_any_ranks
def test_each_planar_interface_has_its_own_curve(tmp_path, figures):
    result = ddadagrad.solve(stack(tmp_path))
    result.plot(tmp_path / "stack.png")
    if result.gather():
        curves = legend_of(figures[0], "Contact pressure")
        assert [*curves] == ["1: b_y0 on a_y1", "2: b_y1 on c_y0", "3: rigid contact"]
        assert [len(curve.get_xdata()) for curve in curves.values()] == [5, 5, 4]
        np.testing.assert_allclose(np.hstack([c.get_ydata() for c in curves.values()]), 1, 1e-5)
        assert "contact of b_y1 on c_y0" in legend_of(figures[0], "Force against displacement")


def test_each_hidden_interface_has_its_own_panel(tmp_path, figures):
    result = ddadagrad.solve(stack(tmp_path, "hexahedron"))
    result.plot(tmp_path / "stack.png")
    result.save(tmp_path / "stack.npz")
    assert main(["plot", str(tmp_path / "stack.npz")]) == 0
    named, saved = (
        {a.get_title().partition(": ")[2]: a for a in figure.axes if "pressure" in a.get_title()}
        for figure in figures
    )
    assert [*named] == ["b_y0 on a_y1", "b_y1 on c_y0", "rigid contact"]
    assert len(saved) >= 3
    for axes in [*named.values()][:2]:
        red, green, _, opaque = np.moveaxis(axes.images[0].get_array(), 2, 0)
        # The pressure is uniform, so nearly all that shows has the dark red of the largest value.
        assert (red > 2 * green)[opaque > 0].mean() > 0.9


def test_interfaces_beyond_the_limit_share_the_last_place():
    interfaces = [Interface(str(k), np.array([k]), np.arange(4) == k) for k in range(4)]
    first, rest = merged(interfaces, 2)
    assert (first.name, rest.name, rest.pressed.tolist()) == ("0", "3 others", [1, 2, 3])
    assert rest.surface.tolist() == [False, True, True, True]
