"""The package as it is shipped, and its layers."""

import ast
import shutil
from pathlib import Path

from conftest import run_python

ROOT = Path(__file__).parents[1]
LAYERS = ["runtime", "geometry", "operators", "spaces", "forms", "solvers", "io"]


def test_a_wheel_built_from_the_sdist_runs_the_poisson_demo_elsewhere(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "nom_firedrake", source / "nom_firedrake", ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "MANIFEST.in", "README.md", "COPYING", "COPYING.LESSER"):
        shutil.copy(ROOT / name, source)
    run_python(["-m", "build", "--no-isolation", "--outdir", tmp_path, source], tmp_path)
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    run_python(["-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel], tmp_path)
    assert (site / "nom_firedrake" / "py.typed").exists()
    assert list(site.glob("*.dist-info/licenses/COPYING.LESSER"))

    shutil.copy(ROOT / "demos" / "poisson.py", site)
    script = "import poisson; print(poisson.main()['classic, mu = 0.1']['errors'][-1], poisson.nom.__file__)"
    error, place = run_python(["-c", script], site).split()[-2:]
    assert 0.012 < float(error) < 0.014
    assert Path(place).is_relative_to(site)


def test_each_layer_imports_only_those_before_it():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "nom_firedrake" / layer).glob("*.py"):
            # Imports inside methods are the one-line conveniences, such as PointCloud.read.
            names = [node.module for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
            assert {name.split(".")[1] for name in names if name.startswith("nom_firedrake.")} <= set(
                LAYERS[: rank + 1]
            )
            assert rank > 2 or not any(name.split(".")[0] == "ufl" for name in names), path
