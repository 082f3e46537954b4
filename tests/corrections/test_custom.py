"""A slip in a user's correction is named."""

import numpy as np
import pytest

import trustdro as td
from trustdro.corrections import Setting

HISTORY = td.History([td.Forecast.from_points([[80.0, 10.0, 500.0]])] * 3, [[88.0, 11.0, 550.0]] * 3)


class Raise:
    name = "raise"
    shared, regional = {"steps": ()}, {"extra": ()}

    def propose(self, memory, situation):
        return Setting({"factor": 1 + memory["extra"]})

    def apply(self, samples, parameters, notes):
        return samples * parameters["factor"]

    def learn(self, memory, feedback):
        return {"extra": memory["extra"] + 0.05, "steps": float(memory["steps"]) + 1}


def run(correction):
    return td.backtest(td.AllocationProblem(5, 1), HISTORY, corrections=[correction], samples=4)


def test_a_sound_one_runs():
    np.testing.assert_allclose(run(Raise()).allocations[-1], [88, 11, 550])


@pytest.mark.parametrize(
    ("method", "faulty", "message"),
    [
        ("propose", lambda *_: {"factor": np.ones(3)}, "must return a Setting"),
        ("propose", lambda *_: Setting({"factor": np.ones(3)}, neutral={"f": 1}), "neutral 'f'"),
        ("propose", lambda *_: Setting({"factor": np.ones((4, 3))}, neutral={"factor": 1}), r"shape \(3,\)"),
        ("apply", lambda samples, *_: samples[:, :1], r"shape \(4, 3\), got \(4, 1\)"),
        ("apply", lambda samples, *_: samples * samples[0, :2], r"failed on samples \(4, 3\)"),
        ("apply", lambda samples, *_: samples[1:], r"got \(3, 3\)"),
        ("apply", lambda samples, *_: samples.detach().numpy(), "a tensor"),
        ("apply", lambda samples, *_: samples / 0, "infinite"),
        (
            "learn",
            lambda *_: {"extras": np.zeros(3)},
            "returned 'extras', but its memory has 'steps', 'extra'",
        ),
        ("learn", lambda *_: {"extra": np.zeros(1)}, r"'extra' in shape \(3,\), got \(1,\)"),
        ("learn", lambda *_: {"steps": np.zeros(3)}, r"'steps' in shape \(\)"),
        ("learn", lambda *_: None, "must return a dict"),
    ],
)
def test_a_slip_is_named(method, faulty, message):
    correction = Raise()
    setattr(correction, method, faulty)
    with pytest.raises(td.InputError, match=f"the correction 'raise': {method} .*{message}"):
        run(correction)
