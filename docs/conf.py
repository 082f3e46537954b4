"""Sphinx's settings for `make docs`. Neither the build nor the pages fetch anything."""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import Config, NumpyDocstring

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

project = html_title = "trustdro"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
nitpicky = True  # a name in single backticks must be in the reference
default_role = "py:obj"
smartquotes = False  # they would change --flags, and the dots in (..., K)

myst_enable_extensions = ["colon_fence"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

# The docstrings give shapes, which say more than the annotations, and are shown as they are written.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
NUMPY_STYLE = Config(
    napoleon_use_param=False, napoleon_custom_sections=[("Attributes", "params_style"), "Returns"]
)
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False


def readme_as_front_page(app, page, source):
    """The pages link to each other as GitHub needs it, where the README is a folder above them."""
    if page == "index":
        notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
        links = " ".join(f"[{path.name.partition('-')[0]}](notebooks/{path.name})" for path in notebooks)
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\[([^]]+)\]\(notebooks/?\)", rf"\1 {links}", readme)
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"
    source[0] = source[0].replace("](../README.md", "](index.md")


def numpy_sections(app, kind, name, item, options, lines):
    """Read each docstring as a function's. In a property's, napoleon takes words before a colon as a type."""
    converted = NumpyDocstring(lines, NUMPY_STYLE, what="function").lines()
    lines[:] = [line.replace(" -- ", " \N{EN DASH} ") for line in converted]


def in_any_module(app, environment, reference, text):
    """A docstring may name `Forecast` or `Forecast.select` without their module."""
    if reference.get("refdomain") != "py" or reference.hasattr("refspecific"):
        return None
    reference["refspecific"] = True
    return environment.get_domain("py").resolve_xref(
        environment, reference["refdoc"], app.builder, "obj", reference["reftarget"], reference, text
    )


def as_mathml(writer, formula):
    """Browsers draw MathML themselves, where Sphinx would load MathJax from the network."""
    display = "block" if isinstance(formula, nodes.math_block) else "inline"
    writer.body.append(convert(formula.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", readme_as_front_page)
    app.connect("autodoc-process-docstring", numpy_sections)
    app.connect("missing-reference", in_any_module)
    app.add_html_math_renderer(
        "mathml", inline_renderers=(as_mathml, None), block_renderers=(as_mathml, None)
    )
