"""One self-contained HTML page."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence

import matplotlib
from matplotlib.figure import Figure

from trustdro.evaluation import Backtest
from trustdro.labels import amount
from trustdro.report import figures
from trustdro.report.week import templates
from trustdro.validation import Array


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts draw the scripts that Matplotlib's font lacks.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "trustdro"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _range(values: Array) -> str:
    least, most = (f"{end:,.10g}" for end in (values.min(), values.max()))
    return least if least == most else f"{least} to {most} by region"


def _facts(result: Backtest) -> dict[str, str]:
    problem = result.trial.problem
    values = problem.per_region(len(result.history.regions))
    facts = {"A unit short costs": _range(values.under_cost), "A unit spare costs": _range(values.over_cost)}
    facts["Budget"] = "none" if problem.budget is None else amount(problem.budget)
    facts |= {"Supply received": amount(result.walk.received[-1])} if result.trial.supply else {}
    return facts | ({"Share carried over": _range(values.carry_over)} if problem.keeps_stock else {})


def render_report(
    result: Backtest,
    notes: Sequence[str] = (),
    *,
    facts: Mapping[str, str] | None = None,
    read: str = "",
    places: Mapping[str, str] | None = None,
) -> str:
    """Return the report as HTML.

    ``notes`` are warnings about the data, which come first. ``facts`` stand beside the costs, ``read`` says
    what was read, and ``places`` has the names to show for the regions.

    Examples
    --------
    >>> from trustdro.report import render_report
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(2, regions=1))
    >>> "Northern hills" in render_report(result, places={"region 1": "Northern hills"})
    True
    """
    places = places or {}
    plots = {
        "loss": figures.plot_cumulative_loss(result),
        "time": figures.plot_trust_over_time(result, places),
        "map": figures.plot_trust_map(result, places),
        "allocation": figures.plot_allocations(result, places),
        "calibration": figures.plot_calibration(result),
    } | ({"stock": figures.plot_stock(result)} if result.trial.problem.keeps_stock else {})
    plots |= {"depot": figures.plot_depot(result)} if result.trial.supply else {}
    return (
        templates()
        .get_template("page.html.jinja")
        .render(
            result=result,
            learner=result.learner,
            history=result.history,
            facts={**(facts or {}), **_facts(result)},
            images={name: _image(figure) for name, figure in plots.items()},
            notes=notes,
            read=read,
            places=places,
        )
    )
