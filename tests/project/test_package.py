"""The package as it is shipped."""

import shutil
from pathlib import Path

from conftest import run_python

ROOT = Path(__file__).parents[2]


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
    script = "import poisson; print(poisson.error, poisson.nom.__file__)"
    error, place = run_python(["-c", script], site).split()[-2:]
    assert float(error) < 5e-4
    assert Path(place).is_relative_to(site)
