import json
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner
from hypothesis import settings

from trustdro.cli import main

torch.set_num_threads(1)  # the tests run in several processes
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
