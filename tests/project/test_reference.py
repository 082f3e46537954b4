"""The reference manual is complete, and its examples run. docs/reference/ is the list of what is public."""

import doctest
import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
import torch

import trustdro as td

ROOT = Path(__file__).parents[2]
PAGES = sorted((ROOT / "docs" / "reference").glob("*.rst"))
MODULES = ("", ".data", ".corrections", ".trust", ".io", ".studies", ".report")

# Members without an underscore that only pass things between the package's modules. The manual leaves them
# out, and so promises nothing about them. A class has those of its bases too.
PLUMBING = {
    "Problem": """block_loss bound_to bounded by_region decision_size divisible feasible_set has_packs
        has_transfers held_values joint parameters per_region pieces project second_stage staggered tidy
        tie_weights""",
    "AllocationProblem": "columns region_by_region",
    "DROProblem": "keeps_stock select transfer_cost with_budget with_carry_over",
    "Recourse": "block",
    "DROLayer": "extra_repr",
    "Forecast": "cells covering filled with_stand_ins",
    "History": "calendar demand_at reviews sold_out_at",
    "TrustLearner": "accepts latest_decision warn_if_capped",
    "Decision": "UNKNOWN_SPREAD assumption cells journey net parameter_values problem remarks",
    "Level": "on_arrays",
    "Spread": "on_arrays",
    "PaperRule": "learn propose unit_free widen",
    "Rule": "learn propose unit_free widen",
    "Feedback": "score",
    "Backtest": """advised as_left latest latest_advice latest_losses lead_time methods negligible remarks
        runs shipments shortage sold_out stock titles trial walk whole yardstick""",
}
# These have the members of another entry, and the manual shows them there.
LIKE = {
    "trustdro.AllocationLayer": "trustdro.DROLayer",
    "trustdro.corrections.Level": "trustdro.corrections.Correction",
    "trustdro.corrections.Spread": "trustdro.corrections.Correction",
    **{
        f"trustdro.trust.{name}": "trustdro.trust.Rule"
        for name in ("ProjectedGradient", "ExponentiatedGradient", "Hedge", "FixedShare", "TorchOptimizer")
    },
}


def _entries():
    """Each name in the manual, with the members that its entry lists."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    found = re.findall(r"^\.\. auto\w+:: ([\w.]+).*\n(?:   :members:(.*(?:\n {6}.*)*))?", text, re.MULTILINE)
    return {name: re.findall(r"\w+", members) for name, members in found}


ENTRIES = _entries()
CLASSES = [name for name in ENTRIES if inspect.isclass(resolve_name(name))]


def docstring(name, member=None):
    item = resolve_name(name)
    if member is not None:
        return inspect.getdoc(getattr(item, member)) or ""
    text = inspect.cleandoc(item.__doc__ or "")
    return "" if text.startswith(f"{item.__name__}(") else text  # a dataclass makes one up


def section(text, title):
    """The names that a numpy-style section describes."""
    body = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^\S[^:\n]*", body[1], re.MULTILINE) if body else []
    return {name for head in heads for name in re.findall(r"\w+", head)}


def shown(name):
    """The members that an entry shows, apart from its constructor's arguments."""
    return {*ENTRIES[name], *section(docstring(name), "Attributes")}


def documented(name):
    inherited = documented(LIKE[name]) if name in LIKE else set()
    return shown(name) | section(docstring(name), "Parameters") | inherited


def examples(name):
    """The code of all examples in an entry."""
    texts = [docstring(name, member) for member in (None, *ENTRIES[name])]
    return "".join(example.source for text in texts for example in doctest.DocTestParser().get_examples(text))


def test_every_exported_name_is_in_the_manual():
    entries = list(map(resolve_name, ENTRIES))
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    entries += map(resolve_name, re.findall(r"^\.\. py:data:: (\S+)", text, re.MULTILINE))
    modules = [resolve_name(f"trustdro{module}") for module in MODULES]
    exported = {name: getattr(module, name) for module in modules for name in module.__all__}
    assert len(exported) > 45 and [name for name, item in exported.items() if item not in entries] == []


@pytest.mark.parametrize("name", CLASSES)
def test_every_member_is_in_the_manual_or_listed_as_plumbing(name):
    bases = [base for base in resolve_name(name).__mro__ if base.__module__.startswith("trustdro")]
    members = {member for base in bases for member in (*vars(base), *inspect.get_annotations(base))}
    plumbing = {member for base in bases for member in PLUMBING.get(base.__name__, "").split()}
    assert {member for member in members if not member.startswith("_")} - plumbing <= documented(name)
    assert not plumbing & documented(name)


def test_all_of_the_first_release_is_in_the_manual():
    released = json.loads((ROOT / "tests" / "fixtures" / "released.json").read_text())["signatures"]
    members = [dotted.replace(":", ".").rpartition(".") for dotted in released if "." in dotted.split(":")[1]]
    assert members and [(name, member) for name, _, member in members if member not in documented(name)] == []


@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_has_a_docstring_and_is_shown_in_an_example(name):
    assert [member for member in (None, *ENTRIES[name]) if not docstring(name, member)] == []
    own, short = examples(name), name.rpartition(".")[2]
    is_result = any(f":: {name}()" in page.read_text(encoding="utf-8") for page in PAGES)
    assert own and (is_result or re.search(rf"\b{short}\b", own))
    members = shown(name) - {"__call__", "forward"}  # which are used by calling the object
    assert sorted(member for member in members if not re.search(rf"(\.|def |\n +){member}\b", own)) == []


def _texts():
    """Each text with examples once, since classes inherit methods."""
    texts = {page.read_text(encoding="utf-8"): page.name for page in PAGES}
    for name, members in ENTRIES.items():
        texts.setdefault(docstring(name), name)
        for member in members:
            texts.setdefault(docstring(name, member), f"{name}.{member}")
    return [pytest.param(text, id=name) for text, name in texts.items() if ">>>" in text]


@pytest.mark.filterwarnings("error::trustdro.DataWarning")
@pytest.mark.parametrize("text", _texts())
def test_example(text, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "pd": pd, "torch": torch, "td": td, "__name__": "__main__"}
    test, report = doctest.DocTestParser().get_doctest(text, names, request.node.name, None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(test, out=report.append)
    assert attempted and not failed, "".join(report)
