"""Where ``problem.solve`` and ``learner.save`` find the code that lies above them.

Problems know no engine and learners know no file. The package's ``__init__`` fills this table.
"""

from collections.abc import Callable
from typing import Any

HOOKS: dict[str, Callable[..., Any]] = {}
