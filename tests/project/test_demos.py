"""Every demo, against mathematics or published values."""

import importlib
import re
from pathlib import Path

import matplotlib.image
import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from clouds import grid
from conftest import run_python

ROOT = Path(__file__).parents[2]
DEMOS = ROOT / "demos"


def assert_drawn(path):
    assert matplotlib.image.imread(path)[..., :3].std() > 0.05


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(DEMOS)
    return importlib.import_module


@pytest.fixture
def run(load):
    def run(name):
        results = load(name).main()
        assert_drawn(f"{name}.png")
        return results

    return run


def test_poisson(run):
    results = run("poisson")
    loose, paper, default = (results[name] for name in ("classic, mu = 0", "classic, mu = 0.1", "default"))
    assert paper["errors"][-1] == pytest.approx(0.013, abs=0.001)
    assert paper["rate"] == pytest.approx(1, abs=0.3)
    assert np.all(np.greater(loose["errors"], paper["errors"]))
    assert default["errors"][-1] < 3e-4
    assert default["rate"] > 1.8


def write_gmsh(path, n, dim):
    """A box of side 20, away from the origin."""
    x = 100 + 20 * grid(n, dim, 0.3)
    cells = Delaunay(x).simplices if dim > 1 else np.arange(n - 1)[:, None] + [0, 1]
    cells = cells[abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-9]
    tags = {f"gmsh:{name}": [np.ones(len(cells), int)] for name in ("physical", "geometrical")}
    kind = ("line", "triangle", "tetra")[dim - 1]
    mesh = meshio.Mesh(np.pad(x, ((0, 0), (0, 3 - dim))), [(kind, cells)], cell_data=tags)
    mesh.write(path, "gmsh22", binary=False)
    return path


@pytest.mark.parametrize(("dim", "n"), [(1, 11), (3, 6)])
def test_poisson_converges_on_files_of_any_dimension(load, dim, n):
    coarse, fine = (load("poisson").main(write_gmsh("box.msh", size, dim))["error"] for size in (n, 2 * n - 1))
    assert fine < min(0.01, coarse / 3)
    assert_drawn("poisson.png")


def test_poisson_as_a_script_with_a_file_and_options_on_one_and_two_ranks(tmp_path):
    script, mesh = DEMOS / "poisson.py", write_gmsh(tmp_path / "my square.msh", 15, 2)
    serial = run_python([script, mesh], tmp_path)
    assert float(re.search(r"225 points in 2D: relative L2 error (\S+)", serial)[1]) < 0.01
    (tmp_path / "poisson.png").unlink()
    parallel = run_python([script, "-snes_monitor", "-ksp_type", "cg", mesh], tmp_path, ranks=2)
    assert "SNES Function norm" in parallel
    assert [line for line in parallel.splitlines() if "SNES" not in line] == serial.splitlines()
    assert_drawn(tmp_path / "poisson.png")


def test_schrodinger(run):
    results = run("schrodinger")
    assert max(results.pop("wave errors")) < 0.01
    assert len(results) == 4
    for result in results.values():
        assert result["eigenvalues"] == pytest.approx([0.5, 1.5, 2.5, 3.5], rel=1e-3)
        assert result["rate"] == pytest.approx(2, abs=0.1)


def test_high_order(run):
    results = run("high_order")
    assert results["classic"]["rate"] < 1
    for name, bound, rate in (
        ("consistent", 3e-4, 1.8),
        ("collocation, order 2", 3e-4, 1.8),
        ("collocation, order 4", 3e-7, 3.5),
        ("collocation, order 6", 3e-9, 5.5),
    ):
        assert results[name]["errors"][-1] < bound
        assert results[name]["rate"] > rate


def test_hyperelasticity(run):
    results = run("hyperelasticity")
    found, exact = results["forces"].T
    assert found == pytest.approx(exact, rel=1e-8)
    assert len(results["residuals"]) == len(found) == 5
    for norms in results["residuals"]:
        a, b, c = np.log(norms[norms > 1e-12][-3:])
        assert (c - b) / (b - a) > 1.6
        assert len(norms) <= 6
        assert norms[-1] < 1e-10 * norms[0]


def test_bar_and_beam(run):
    results = run("bar_and_beam")
    assert max(results["bar, default"]["errors"]) < 1e-9
    for name, tip in (("bar", 1), ("beam", 1 / 3)):
        assert results[f"{name}, classic"]["rate"] == pytest.approx(1, abs=0.3)
        assert results[f"{name}, classic"]["tip"] == pytest.approx(tip, rel=0.01)
        assert results[f"{name}, default"]["tip"] == pytest.approx(tip, rel=1e-3)
    coarse, fine = results["beam, default"]["errors"][-2:]
    assert np.log2(coarse / fine) > 1.8


def test_nonlocal_elasticity(run):
    results = run("nonlocal_elasticity")
    assert len(results) == 4
    for name, result in results.items():
        form, dense = result["energies"]
        assert form == pytest.approx(dense, rel=1e-12)
        distances = np.array(result["distances"])
        # A symmetric average differs from the value by l^2; the classic scheme adds its error at the boundary.
        assert np.all(np.log2(distances[:-1] / distances[1:]) > (1.7 if "default" in name else 1))
        assert 1e-3 < distances[-1] < 1e-2


@pytest.mark.parametrize("shape", ["Gaussian", "bell"])
def test_attenuation_functions_integrate_to_one(load, shape):
    demo, l = load("nonlocal_elasticity"), 0.3
    r = np.linspace(0, demo.REACH[shape] * l, 1000)
    assert np.trapezoid(2 * np.pi * r * np.vectorize(demo.attenuation)(shape, r**2, l), r) == pytest.approx(1, abs=1e-3)


def test_plate(run):
    results = run("plate")
    for scheme in ("classic", "default"):
        assert results[scheme]["errors"][-1] < 4e-3
        assert results[scheme]["rate"] > 1.8
        assert results[scheme]["supported"] == pytest.approx(0.00406235, rel=4e-3)
        assert results[scheme]["clamped"] == pytest.approx(0.00126532, rel=0.015)


def test_cantilever(run):
    results = run("cantilever")
    tip = 1000 / (6 * 1e8 * 144) * (5.5 * 36 * 48 + 2 * 48**3)
    assert [results["classic, tip"], results["default, tip"]] == pytest.approx([tip, tip], rel=2e-3)
    assert results["classic, displacement"]["rate"] > 0.882
    assert results["default, displacement"]["rate"] > 1.8
    # Stresses are of first order in the one row of points on the boundary, so of order 3/2 in the L2 norm.
    assert results["default, stress"]["rate"] > 1.4
    assert results["default, stress"]["errors"][-1] < 5e-3
    assert results["classic, stress"]["errors"][-1] < 5e-2


def test_plate_with_hole(run):
    results = run("plate_with_hole")
    classic, default = results["classic"], results["default"]
    assert np.all(np.less(classic["errors"], [0.0803, 0.0371, 0.0217]))
    assert default["errors"][-1] < 2.17e-4
    assert np.log2(default["errors"][0] / default["errors"][-1]) / 2 > 1.8
    assert default["peaks"][-1] == pytest.approx(3, rel=0.01)

    # Kirsch's solution in polar form, which the demo does not use.
    r, twice, mu, kappa = 2, 2 * np.linspace(0, np.pi / 2, 19), 1000 / 2.6, 2.7 / 1.3
    radial = (r * ((kappa - 1) / 2 + np.cos(twice)) + (1 + (1 + kappa - 1 / r**2) * np.cos(twice)) / r) / (4 * mu)
    angular = ((1 - kappa) / r - r - 1 / r**3) * np.sin(twice) / (4 * mu)
    hoop = (1 + 1 / r**2 - (1 + 3 / r**4) * np.cos(twice)) / 2
    for found, exact, share in zip(default["on arc"][-1].T, (radial, angular, hoop), (1e-3, 1e-3, 1e-2), strict=True):
        assert found == pytest.approx(exact, abs=share * abs(exact).max())


def test_maxwell_cavity(run):
    results = run("maxwell_cavity")
    assert results["default"] == pytest.approx([1, 1, 2, 2, 4, 4], rel=0.005)
    assert results["classic"] == pytest.approx([1, 1, 2, 2, 4, 4], rel=0.02)


def test_nonlocal_diffusion(run):
    results = run("nonlocal_diffusion")
    for name in ("equation 1", "equation 2"):
        # The local equations' solutions are about 2% away.
        assert results[name][-1] < 1e-3
        assert np.log2(results[name][0] / results[name][-1]) / 2 > 1.8


def test_validation_rewrites_only_the_table_of_its_page(load, tmp_path):
    validation, page = load("validation"), tmp_path / "page.md"
    text = validation.PAGE.read_text()
    head, tail = text.split(validation.START)[0], text.split(validation.END)[1]
    page.write_text(f"{head}{validation.START}stale\n{validation.END}{tail}")
    table = validation.main(page)
    assert page.read_text() == f"{head}{validation.START}\n{table}\n{validation.END}{tail}"

    rows = {cells[1].strip(): cells[2:-1] for cells in (line.split("|") for line in table.splitlines()[2:])}
    assert all(len(cells) == 4 and f"| {name} |" in text for name, cells in rows.items())
    p1 = {name: cells[-1].strip() for name, cells in rows.items()}
    assert p1["Bar, 81 points"] == "exact"
    rates = [float(cell.split("(")[1][:-1]) for name, cell in p1.items() if "(" in cell and "stress" not in name]
    assert rates == pytest.approx([2] * 4, abs=0.1)
    holes = [float(p1[f"Plate with a hole, {n} points"]) for n in ("525", "2,050", "8,019")]
    assert np.log2(np.divide(holes[:-1], holes[1:])) == pytest.approx([2, 2], abs=0.2)

    page.write_text("no markers")
    with pytest.raises(ValueError, match="needs a line"):
        validation.main(page)
    assert page.read_text() == "no markers"


def test_the_example_of_the_method_page_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "method.md").read_text(), re.DOTALL)[1], names)
    V = names["V"]
    assert all(60 in V.support(j) for j in V.dual_support(60))


def test_heat(run):
    results = run("heat")
    orders = {"beuler": 1, "cn": 2, "bdf": 2, "arkimex": 3, "euler": 1, "rk": 3}
    assert {name: result["order"] for name, result in results.items()} == pytest.approx(orders, abs=0.1)
    assert max(result["drift"] for result in results.values()) < 1e-13


def test_wave(run):
    results = run("wave")
    assert results["steps"] == 1000
    assert results["speed"] == pytest.approx(np.sqrt(210e9 / 7850), rel=0.01)
    assert results["drift"] < 1e-3


def test_edge_crack(run):
    # The handbook's factor is 2.104 at a crack of 0.4 widths.
    errors = np.abs(np.array(run("edge_crack")["rates"]) / (2.104**2 * np.pi * 0.4) - 1)
    assert errors[2] < errors[1] < errors[0] < 0.03


def test_inclined_crack(load):
    # K_I and K_II are S sqrt(pi a) cos(b) times cos(b) and sin(b).
    assert load("inclined_crack").factors == pytest.approx(
        np.sqrt(np.pi) * np.array([[0.75, 0.75**0.5 / 2]] * 2), rel=0.01
    )
    assert_drawn("inclined_crack.png")


def test_pressurised_crack(load):
    demo = load("pressurised_crack")
    assert demo.volume == pytest.approx(0.00603186, rel=0.04)
    assert np.array([demo.K1, demo.K2]) / 1e-3 == pytest.approx([np.sqrt(np.pi), 0], abs=0.02)
    assert_drawn("pressurised_crack.png")


def test_thick_cylinder(load):
    assert load("thick_cylinder").pressure == pytest.approx(2 / np.sqrt(3) * 250 * np.log(1.3), rel=0.005)
    assert_drawn("thick_cylinder.png")


def test_notched_tension(load):
    # The peak of Miehe, Hofacker and Welschinger's curve.
    demo = load("notched_tension")
    assert max(demo.forces) == pytest.approx(0.701, rel=0.03)
    assert demo.forces[-1] < 0.95 * max(demo.forces) and demo.p.values.max() <= 1
    assert_drawn("notched_tension.png")


def test_crack_growth(run):
    results = run("crack_growth")
    damage = results["damage"]
    x, y = damage.function_space().mesh().points[damage.values > 0.25].T
    assert x.min() == pytest.approx(0.05, abs=0.002)
    assert np.abs(y[x < 0.055]).max() < 0.002
    assert x.max() > 0.08
    assert 500 < results["speed"] < 3050
    assert results["imbalance"] < 0.05
    # Finer than that: the energy that the bonds took with them is needed to close the balance.
    assert results["imbalance"] * results["work"] < 0.1 * results["fracture"]
