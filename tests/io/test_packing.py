"""A learner with many regions is stored compactly, and loses nothing."""

import numpy as np
import pytest

import trustdro as td
from trustdro.io.state.packing import Packer, Unpacker
from trustdro.trust.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")


def test_arrays_of_any_shape_and_type_come_back():
    rng, pack = np.random.default_rng(0), Packer()
    arrays = [rng.normal(size=shape) for shape in [(), (3,), (120,), (2, 120, 3), (120, 120), (300, 1)]]
    arrays += [np.arange(120), np.arange(240).reshape(2, 120) % 3 == 0, np.array([np.nan, np.inf, -0.0] * 40)]
    data = list(map(pack, arrays))
    for array, back in zip(arrays, map(Unpacker(pack.blocks()), data), strict=True):
        np.testing.assert_array_equal(back, array, strict=True)


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_a_loaded_learner_goes_on_as_the_saved_one_and_its_file_is_small(tmp_path, monkeypatch, gaps):
    rng, regions, events = np.random.default_rng(0), 110, 30
    level = rng.lognormal(4, 1, regions)
    forecasts = [
        td.Forecast.from_points(level * rng.lognormal(0, 0.2, (4, regions))) for _ in range(events + 5)
    ]
    demand = np.where(
        rng.random((events + 3, regions)) < gaps, np.nan, rng.poisson(level, (events + 3, regions))
    )

    def step(learner, t):
        earlier = {t: forecasts[t], t + 1: forecasts[t + 1]}
        allocation = learner.decide(forecasts[t + 2], t + 2, earlier=earlier).allocation
        if t >= 2:
            learner.observe(demand[t], t)
        return allocation

    learner = td.TrustLearner(td.AllocationProblem(5, 1), carry_over=1)
    for t in range(events):
        step(learner, t)
    learner.save(path := tmp_path / "state.json")
    loaded = td.TrustLearner.load(path)
    assert loaded.allocation_table().equals(learner.allocation_table()) and loaded.waiting == learner.waiting
    with monkeypatch.context() as patched:  # the recent updates are not made again
        patched.setattr(Model, "learn", None)
        assert loaded.replay.memories(loaded.model, loaded.roster, loaded._known_at_last())[-1].shape == (
            4,
            regions,
        )
    for each in (learner, loaded):
        each.observe(demand[events - 2] * 2, events - 2, revise=True)
    for t in range(events, events + 3):
        np.testing.assert_allclose(step(loaded, t), step(learner, t), rtol=1e-9)
    assert path.stat().st_size < 4_000 * regions * len(loaded.replay.open) / 2
