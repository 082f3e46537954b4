"""One name means one thing."""

import ast
from collections import Counter
from itertools import combinations
from pathlib import Path

import trustdro

FILES = sorted(Path(trustdro.__file__).parent.rglob("*.py"))


def test_no_two_classes_share_a_name():
    nodes = (node for file in FILES for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_no_two_files_of_a_folder_differ_by_an_ending():
    alike = [
        (first.name, second.name)
        for first, second in combinations(FILES, 2)
        if first.parent == second.parent and first.stem[:6] == second.stem[:6]
    ]
    assert alike == []
