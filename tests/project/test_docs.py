"""The README and the docs say what is true: their code runs, and their links and flags exist."""

import re
import runpy
import shlex
import sys
from importlib import import_module
from pathlib import Path

import pytest
from oracles import code_blocks

from trustdro.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = [
    pytest.param(language, code, id=f"{page.stem}-{index}")
    for page in PAGES
    for index, (language, code) in enumerate(code_blocks(page))
    if language not in ("text", "math")
]


@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_code_blocks(language, code, cli, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if language == "python":
        exec(code, {"__name__": "documentation"})
        return
    assert language == "sh"
    for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
        if program == "cd":
            monkeypatch.chdir(*arguments)
        elif program == "trustdro":
            cli(*arguments)
        elif program == "make":  # these would run the tests again
            assert re.search(rf"^{arguments[0]}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
        else:  # the scripts take minutes, so CI runs them at a small size
            monkeypatch.setattr(sys, "argv", [arguments[0], "--help"])
            with pytest.raises(SystemExit, match="0"):
                runpy.run_path(ROOT / arguments[0], run_name="__main__")
            usage = capsys.readouterr().out
            assert all(flag in usage for flag in arguments if flag.startswith("--"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_documented_flags_are_the_commands_flags():
    documented = set(
        re.findall(r"--[a-z][a-z-]+", (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8"))
    )
    options = {
        name for command in main.commands.values() for option in command.params for name in option.opts
    }
    assert documented == {name for name in options if name.startswith("--")}


def test_the_documented_names_are_the_exported_ones():
    text = (ROOT / "docs" / "library.md").read_text(encoding="utf-8")
    documented = {}
    for module, names in re.findall(r"^\| `(trustdro[.\w]*)`[^|]*\|(.*)\|$", text, re.MULTILINE):
        documented.setdefault(module, set()).update(re.findall(r"`(\w+)`", names))
    assert len(documented) == 7
    for module, names in documented.items():
        exported = set(import_module(module).__all__)
        assert names <= exported <= names | documented["trustdro"]
