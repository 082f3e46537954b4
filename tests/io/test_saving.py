"""A state file that several programs and several users share."""

import copy
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import trustdro as td

FORECAST = td.Forecast.from_points([[1.0], [2.0]])


def saved(path):
    learner = td.TrustLearner(td.AllocationProblem(5, 1))
    learner.decide(FORECAST, "1")
    learner.save(path)
    return learner


def test_save_does_not_erase_what_another_program_wrote(tmp_path):
    path = tmp_path / "state.json"
    first, second = saved(path), td.TrustLearner.load(path)
    second.observe([3.0])
    second.save(path)
    second.save(path)
    for stale in (first, copy.deepcopy(first)):
        with pytest.raises(td.InputError, match="changed by another program"):
            stale.save(path)
    assert not td.TrustLearner.load(path).waiting
    first.save(tmp_path / "other.json")
    assert list(td.TrustLearner.load(tmp_path / "other.json").waiting) == ["1"]


@pytest.mark.skipif(os.name != "posix", reason="only POSIX syncs folders")
def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    synced, path = [], tmp_path / "state.json"
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.exists()))
    )
    saved(path)
    assert synced == [(False, False), (True, True)]


COLLEAGUE = """
import fcntl, os, sys
import trustdro as td
learner = td.TrustLearner.load(sys.argv[1])
learner.observe([3.0])
learner.save(sys.argv[1] + ".first")  # imports all that saving needs, while it can be read
os.setgroups([4000]); os.setgid(4002); os.setuid(4002)
learner.save(sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="needs root, to act as two users")
@pytest.mark.parametrize("lock_mode", [None, 0o644])
def test_a_colleague_can_save_and_the_file_keeps_its_group(lock_mode):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "state.json")
        saved(path)
        for shared, mode in ((folder, 0o770), (path, 0o660)):
            os.chown(shared, 4001, 4000)
            os.chmod(shared, mode)
        if lock_mode:
            os.chmod(Path(folder, ".state.json.lock"), lock_mode)
        subprocess.run([sys.executable, "-c", COLLEAGUE, path], check=True)
        assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (4000, 0o660)
        assert not td.TrustLearner.load(path).waiting
