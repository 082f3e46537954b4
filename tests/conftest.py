import gc
import json
import random
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from hypothesis import settings

from trustdro.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--threads", type=int, default=1, help="torch's threads in each test process")
    parser.addoption(
        "--nudge", type=int, help="a seed: move every random real number by up to 1e-9 of itself"
    )


def pytest_configure(config):
    torch.set_num_threads(config.getoption("threads"))
    if (seed := config.getoption("nudge")) is not None:
        plain = np.random.default_rng
        np.random.default_rng = lambda start=None: _nudging(seed)(plain(start).bit_generator)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with more than ten seeds, a quarter of them run by default, and the others count as slow."""
    sweeps = defaultdict(list)
    for item in items:
        if "seed" in getattr(getattr(item, "callspec", None), "params", ()):
            sweeps[item.function].append(item)
    for sweep in sweeps.values():
        seeds = sorted({item.callspec.params["seed"] for item in sweep})
        quick = set(seeds if len(seeds) <= 10 else random.Random(0).sample(seeds, len(seeds) // 4 + 1))
        for item in sweep:
            if item.callspec.params["seed"] not in quick:
                item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """The libraries and the collected tests stay, so the garbage collector need not go through them again."""
    gc.collect()
    gc.freeze()


def _nudging(seed):
    """A generator that rounds as another machine might, to find the tests that pass by a hair."""

    def moved(name):
        def draw(self, *arguments, **options):
            values = getattr(np.random.Generator, name)(self, *arguments, **options)
            return values * (1 + 1e-9 * np.sin(1e6 * values / (1 + np.abs(values)) + seed))

        return draw

    kinds = ("gamma", "uniform", "normal", "lognormal", "standard_normal")
    return type("Nudging", (np.random.Generator,), {name: moved(name) for name in kinds})


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "flusight").is_dir():
        pytest.skip("the reference data in ../shared is not part of the repository, and is absent here")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Runs the command, checks its exit status, and returns the result, or the object printed by --json."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in arguments and status == 0 else result

    return run


@pytest.fixture
def example(cli, tmp_path, monkeypatch):
    """Works in a folder with the files of `trustdro example`."""
    monkeypatch.chdir(tmp_path)
    cli("example", ".")
    return tmp_path


@pytest.fixture
def planner(cli, tmp_path, monkeypatch):
    """Works in an empty folder. The report has its text but no figures, which take most of the time."""
    from planner import Planner

    monkeypatch.chdir(tmp_path)
    for plot in (
        "cumulative_loss",
        "trust_over_time",
        "trust_map",
        "allocations",
        "calibration",
        "stock",
        "depot",
    ):
        monkeypatch.setattr(f"trustdro.report.figures.plot_{plot}", lambda *_: None)
    monkeypatch.setattr("trustdro.report.page._image", lambda _: "")
    return Planner(cli)
