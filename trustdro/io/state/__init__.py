"""``state.json``: a learner, and how its files are read, in a versioned and checked form."""

from trustdro.io.state.file import State, dumps, editing, load, load_learner, save
from trustdro.io.state.locking import locked

__all__ = ["State", "dumps", "editing", "load", "load_learner", "locked", "save"]
