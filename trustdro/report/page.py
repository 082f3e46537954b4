"""One self-contained HTML page."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence

import jinja2
import matplotlib
from matplotlib.figure import Figure

from trustdro.labels import amount
from trustdro.report import figures
from trustdro.studies import Backtest


def _image(plot: Callable[[Backtest], Figure], result: Backtest) -> str:
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts draw the scripts that Matplotlib's font lacks.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "trustdro"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        plot(result).savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def render_report(result: Backtest, notes: Sequence[str] = ()) -> str:
    """Return the report as HTML. ``notes`` are remarks on the data, shown at the end."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("trustdro", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["amount"] = amount
    plots = {
        "loss": figures.plot_cumulative_loss,
        "time": figures.plot_trust_over_time,
        "map": figures.plot_trust_map,
        "allocation": figures.plot_allocations,
    }
    return environment.get_template("page.html.jinja").render(
        result=result,
        learner=result.learner,
        history=result.history,
        rows=list(result.comparison().itertuples()),
        images={name: _image(plot, result) for name, plot in plots.items()},
        notes=notes,
    )
