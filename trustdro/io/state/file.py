"""Reads and writes the state file, and refuses one that is damaged or too new."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from trustdro.errors import InputError
from trustdro.io.options import ReadOptions
from trustdro.io.state import from_1, from_2, parts, snapshot
from trustdro.io.state.locking import locked
from trustdro.io.writing import write_atomically
from trustdro.problem import Problem
from trustdro.trust import TrustLearner

FORMAT = "trustdro-state"
VERSION = 4
# All that version 4 adds has a default.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: from_1.migrate, 2: from_2.migrate, 3: dict}


@dataclass
class State:
    learner: TrustLearner
    options: ReadOptions = field(default_factory=ReadOptions)
    benchmark: str | None = None
    places: dict[str, str] = field(default_factory=dict)  # the names that people know the regions by
    trained: int | None = None  # how many of the events the backtest in the report covers
    replay: str = "as-known"
    review: int | None = None
    last_steps: Sequence[str] = ()  # the first and last event in the last file of forecasts
    first_horizon: int | None = None  # that of a round's nearest event, if training showed it
    inherited: int = 0  # how many of the events come from an older version of the file


BESIDE = ("benchmark", "places", "trained", "replay", "review", "last_steps", "first_horizon", "inherited")


@dataclass(frozen=True)
class Origin:
    """What a learner's files held beside it, and the checksum that each had when it was last seen."""

    beside: dict[str, Any] = field(default_factory=dict)
    checksums: dict[Path, str | None] = field(default_factory=dict)


def save(path: str | PathLike[str], learner: TrustLearner) -> None:
    """Store a learner, unless that would erase what another program wrote since this one saw the file."""
    origin, place = learner.origin or Origin(), Path(path).resolve()
    body = _body(State(learner, **origin.beside))
    checksum = _checksum(body)
    with locked(place):
        if (
            place in origin.checksums
            and place.exists()
            and _stored_checksum(place) != origin.checksums[place]
        ):
            raise InputError(
                f"{path} was changed by another program since it was loaded, and was left as it is; "
                "load it again and repeat your steps, or save to another path"
            )
        write_atomically(place, _text(body, checksum))
    learner.origin = Origin(origin.beside, origin.checksums | {place: checksum})


def _stored_checksum(path: Path) -> str | None:
    try:
        return json.loads(path.read_bytes())["checksum"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


@contextmanager
def editing(path: Path, *, write: bool = True, then: Callable[[State], None]) -> Iterator[State]:
    """Load under the lock, and write back if the block succeeds and has changed something.

    ``then`` is called before the lock is lifted.
    """
    if not write:
        yield load(path)
        return
    if not path.is_file():
        load(path)  # says what is wrong with the path, before a lock file is made beside it
    with locked(path):
        state = load(path)
        yield state
        body = _body(state)
        if (checksum := _checksum(body)) != state.learner.origin.checksums[path.resolve()]:
            write_atomically(path, _text(body, checksum))
        then(state)


def dumps(state: State) -> str:
    body = _body(state)
    return _text(body, _checksum(body))


def _body(state: State) -> dict[str, Any]:
    return {
        "reading": asdict(replace(state.options, since=None, until=None)),
        **{key: getattr(state, key) for key in BESIDE},
        "learner": snapshot.to_data(state.learner),
    }


def _text(body: dict[str, Any], checksum: str) -> str:
    return _layout({"format": FORMAT, "version": VERSION, "checksum": checksum, **body}) + "\n"


def load(path: str | PathLike[str], problem: Problem | None = None, own: parts.Own | None = None) -> State:
    def damaged(cause: object) -> InputError:
        return InputError(
            f"{path} is damaged ({cause}) and was left as it is; restore a copy, or train again"
        )

    try:
        data = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); `trustdro train --out DIR` writes DIR/state.json"
        ) from None
    except (ValueError, RecursionError) as error:
        raise damaged(f"not valid JSON: {error}") from None
    if not isinstance(data, dict) or data.pop("format", None) != FORMAT:
        raise InputError(
            f"{path} is not a trustdro state file; `trustdro train --out DIR` writes DIR/state.json"
        )
    version, checksum = data.pop("version", None), data.pop("checksum", None)
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has version {version}, newer than this trustdro reads ({VERSION}); upgrade trustdro"
        )
    if version not in range(1, VERSION + 1) or checksum != _checksum(data):
        raise damaged("its content does not match its version and checksum")
    try:
        for older in range(version, VERSION):
            data = MIGRATIONS[older](data)
        beside: dict[str, Any] = {key: data[key] for key in BESIDE} | {
            "options": ReadOptions(**data["reading"])
        }
        state = State(snapshot.from_data(data["learner"], problem, own or {}), **beside)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        raise damaged(repr(error)) from None
    state.learner.origin = Origin(beside, {Path(path).resolve(): checksum})
    return state


def load_learner(path: str | PathLike[str], problem: Problem | None, own: parts.Own) -> TrustLearner:
    return load(path, problem, own).learner


def _checksum(body: Any) -> str:
    """Of the content, so that line ends and indentation may change."""
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _layout(value: Any, depth: int = 0) -> str:
    """JSON with one line for each item of the learner's parts, such as an event."""
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    if depth == 3 or not any(isinstance(part, dict | list | tuple) for part in parts):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    keys = (
        [f"{json.dumps(key, ensure_ascii=False)}: " for key in value]
        if isinstance(value, dict)
        else [""] * len(value)
    )
    indent, (opening, closing) = "  " * depth, "{}" if isinstance(value, dict) else "[]"
    lines = ",\n".join(
        f"{indent}  {key}{_layout(part, depth + 1)}" for key, part in zip(keys, parts, strict=True)
    )
    return f"{opening}\n{lines}\n{indent}{closing}"
