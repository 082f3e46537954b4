"""The learner and the readers on real forecasts. These need the reference data beside the checkout."""

from dataclasses import replace

import numpy as np
import pytest

import trustdro as td
from trustdro.io import read_forecasts

pytestmark = [pytest.mark.filterwarnings("ignore::trustdro.DataWarning"), pytest.mark.xdist_group("flusight")]
BENCHMARK = "FluSight-ensemble"


@pytest.fixture(scope="module")
def histories(shared):
    files = shared / "flusight" / "forecasts.parquet", shared / "flusight" / "observed.csv"
    return [td.read_history(*files, horizon=horizon, exclude_regions=["US"]) for horizon in range(3)]


def losses(history, under_cost=5, budget=None):
    return td.backtest(
        td.AllocationProblem(under_cost, 1, budget), history, benchmark=BENCHMARK
    ).losses.mean()


@pytest.mark.slow
def test_learned_trust_beats_the_hubs_ensemble(histories):
    means = [losses(history) for history in histories]
    assert [round(mean["benchmark"]) for mean in means[:2]] == [6997, 11649]  # as measured independently
    ratios = [mean["learned"] / mean["benchmark"] for mean in means]
    assert np.mean(ratios) <= 0.95 and max(ratios) <= 0.98


@pytest.mark.slow
def test_learning_does_no_harm_in_other_settings(histories):
    history = histories[1]
    seasons = [losses(history[span]) for span in (slice(30), slice(30, 57), slice(57, None))]
    for mean in [losses(history, budget=15000), losses(history, 1), losses(history, 19), *seasons]:
        assert mean["learned"] <= 1.02 * mean["equal"]


@pytest.mark.slow
def test_a_wild_source_costs_little(histories):
    history, levels = histories[1], np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
    values = [forecast.quantiles(levels) for forecast in history.forecasts]
    wild = [np.concatenate([v, 100 * v[[history.sources.index(BENCHMARK)]]]) for v in values]
    forecasts = [
        td.Forecast.from_quantiles(levels, v, [*history.sources, "wild"], history.regions) for v in wild
    ]
    assert losses(replace(history, forecasts=forecasts))["learned"] <= 1.05 * losses(history)["learned"]


@pytest.mark.parametrize("folder", ["hub", "hub/model-output"])
def test_the_hub_as_cloned_gives_the_same_forecasts(shared, histories, folder):
    cloned = read_forecasts(shared / "flusight" / folder, horizon=1, exclude_regions=["US"])
    assert (
        list(cloned) == ["2025-01-11", "2025-01-18", "2025-01-25"] and len(cloned["2025-01-18"].sources) == 5
    )
    ours = histories[1].forecasts[histories[1].events.index("2025-01-18")]
    both = ["CMU-TimeSeries", "MIGHTE-Nsemble", "PSI-PROF", "UMass-flusion"]
    np.testing.assert_allclose(
        *(f.select(both).quantiles([0.1, 0.9]) for f in (cloned["2025-01-18"], ours)), atol=0.0051
    )


def test_the_hubs_targets_are_listed_and_its_total_is_noticed(shared):
    hub, observed = shared / "flusight" / "hub", shared / "flusight" / "observed.csv"
    with pytest.raises(
        td.InputError, match=r"--target and --horizon.*'wk inc flu hosp' at horizon -1, 0, 1, 2, 3"
    ):
        td.read_history(hub, observed)
    with pytest.warns(td.DataWarning, match="'US' looks like the total"):
        td.read_history(hub, observed, horizon=0)


@pytest.mark.slow
def test_on_what_was_known_it_beats_the_ensemble_and_its_band_holds(shared):
    files = shared / "flusight" / "forecasts.parquet", shared / "flusight" / "observed-as-of.parquet"
    histories = (td.read_history(*files, horizon=horizon, exclude_regions=["US"]) for horizon in range(3))
    results = [td.backtest(td.AllocationProblem(5, 1), history, benchmark=BENCHMARK) for history in histories]
    assert (
        np.mean([result.losses["learned"].sum() / result.losses["benchmark"].sum() for result in results])
        < 0.90
    )
    assert all(result.replay == "as-known" and 0.85 < result.band_coverage < 0.95 for result in results)


@pytest.mark.parametrize(
    ("field", "horizon", "textbook"),
    [
        pytest.param("water", 0, 19.4, marks=pytest.mark.slow),
        pytest.param("power-price", 0, 572, marks=pytest.mark.slow),
        ("rain", 1, 2545),
        ("ili-italy", 0, 80.7),
    ],
)
def test_other_fields(shared, field, horizon, textbook):
    folder = shared / "forecasts" / field
    result = td.backtest(
        td.AllocationProblem(5, 1),
        td.read_history(folder / "forecasts.parquet", folder / "observed.csv", horizon=horizon),
    )
    assert result.losses["textbook"].mean() == pytest.approx(textbook, rel=0.005)  # as measured independently
    assert result.losses["learned"].mean() < textbook and 0.86 < result.band_coverage < 0.94
