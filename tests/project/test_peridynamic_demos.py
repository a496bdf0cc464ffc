"""The peridynamic demos, some on coarser points, against the known answers that they print beside their own."""

import re
from pathlib import Path

import matplotlib.image
import pytest

from conftest import run_python

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def printed(tmp_path):
    """Runs a demo, checks its picture, and gives the numbers in each line of its output."""

    def run(name, *options, ranks=None):
        lines = run_python([DEMOS / f"{name}.py", *options], tmp_path, ranks).splitlines()
        assert matplotlib.image.imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05
        return [[float(number) for number in re.findall(r"\d+(?:\.\d+)?(?:e[-+]\d+)?", line)] for line in lines]

    return run


def test_kalthoff_winkler(printed):
    results = printed("kalthoff_winkler", "-n", 25)
    assert len(results) == 3
    for angle, _, balance in results:
        assert 63 < angle < 75
        assert balance == pytest.approx(1, abs=0.05)


def test_branching(printed):
    (fork, *_), branches, (speed, rayleigh) = printed("branching", "-n", 200)
    assert 10 < fork < 30
    assert min(branches) > 5
    assert 0.3 * rayleigh < speed < rayleigh


def test_colliding_bars(printed):
    (passed_on, _), (momentum, energy) = printed("colliding_bars", "-n", 60)
    assert 0.9 < passed_on <= 1
    assert momentum < 1e-13
    assert energy < 0.02


def test_shattered_disc(printed):
    serial, parallel = (printed("shattered_disc", "-n", 2, ranks=ranks) for ranks in (None, 2))
    assert serial == parallel
    (_, pieces, _), (momentum, _) = serial
    assert pieces > 100
    assert momentum == pytest.approx(1, abs=1e-11)


def test_plastic_bar(printed):
    ((permanent, _),) = printed("plastic_bar")
    assert permanent == pytest.approx(0.008 / 1.1, abs=1e-10)
