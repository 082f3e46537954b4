"""Runs a function over a grid of settings, in parallel, and keeps the finished runs."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from os import PathLike, fspath
from typing import Any

import joblib
import pandas as pd

from trustdro.errors import InputError


def sweep(
    run: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Iterable[Any]],
    *,
    workers: int = 1,
    store: str | PathLike[str] | None = None,
    cluster: str | None = None,
) -> pd.DataFrame:
    """Call ``run(**setting)`` for every combination in ``grid``.

    Parameters
    ----------
    run : callable
        Returns a mapping of results. It must take all of its randomness from its arguments, such as a
        ``seed`` in the grid; the table is then the same for any number of workers.
    grid : mapping
        The values of each argument.
    workers : int
        Processes on this machine; -1 is one per core.
    store : path, optional
        A folder for finished runs, which are not repeated. They are dropped when the code of ``run``
        itself changes, but not when code that it calls does. It is a joblib cache, which holds
        pickles, so use only a folder that you trust.
    cluster : str, optional
        The address of a Dask scheduler to run on instead. Its workers need not see ``store``.

    Returns
    -------
    A DataFrame with a row per setting, in the grid's order: the arguments, then the results.
    """
    if not grid or any(
        isinstance(values, str) or not isinstance(values, Iterable) for values in grid.values()
    ):
        raise InputError("grid must map each argument to a list of values, such as {'seed': range(10)}")
    if workers == 0:
        raise InputError("workers must be a positive number, or -1 for one per core")
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    shelf = _Shelf(run, store)
    results = {index: shelf.get(setting) for index, setting in enumerate(settings) if shelf.has(setting)}
    missing = [(index, setting) for index, setting in enumerate(settings) if index not in results]
    with ExitStack() as stack:
        if cluster is None:
            parallel = stack.enter_context(joblib.Parallel(workers, return_as="generator_unordered"))
            finished = parallel(joblib.delayed(_numbered)(run, *job) for job in missing)
        else:
            try:
                import distributed
            except ImportError:
                raise InputError("running on a cluster needs Dask: install trustdro's 'dask' extra") from None
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            futures = [client.submit(_numbered, run, *job, pure=False) for job in missing]
            finished = (future.result() for future in distributed.as_completed(futures, loop=client.loop))
        for index, result in finished:
            results[index] = shelf.put(settings[index], result)
    return pd.DataFrame([setting | results[index] for index, setting in enumerate(settings)])


def _numbered(
    run: Callable[..., Mapping[str, Any]], index: int, setting: dict[str, Any]
) -> tuple[int, dict[str, Any]]:
    result = run(**setting)
    if not isinstance(result, Mapping):
        raise InputError(f"run must return a mapping of results, got {type(result).__name__}")
    return index, dict(result)


def _kept(identity: Any, setting: dict[str, Any], result: Any = None) -> Any:
    return result


def _identity(run: Any) -> Any:
    """What tells one function from another: its name, its code, and the values bound into it."""
    if hasattr(run, "func"):  # functools.partial
        return _identity(run.func), run.args, run.keywords
    if not hasattr(run, "__code__"):
        return run
    cells = [cell.cell_contents for cell in run.__closure__ or ()]
    bound = [getattr(value, "__qualname__", value) for value in cells], getattr(run, "__self__", None)
    return run.__module__, run.__qualname__, _code(run.__code__), run.__defaults__, run.__kwdefaults__, bound


def _code(code: Any) -> Any:
    return code.co_code, code.co_names, [_code(c) if hasattr(c, "co_code") else c for c in code.co_consts]


class _Shelf:
    """Finished runs. Only the calling process writes them, so workers need no shared disk."""

    def __init__(self, run: Any, store: str | PathLike[str] | None) -> None:
        self._on_disk = store is not None
        self._identity = joblib.hash(_identity(run)) if self._on_disk else None
        self._call = joblib.Memory(store and fspath(store), verbose=0).cache(_kept, ignore=["result"])

    def has(self, setting: dict[str, Any]) -> bool:
        return (
            self._on_disk
            and self._call.check_call_in_cache(self._identity, setting)
            and self.get(setting) is not None
        )

    def get(self, setting: dict[str, Any]) -> Any:
        return self._call(self._identity, setting)

    def put(self, setting: dict[str, Any], result: dict[str, Any]) -> dict[str, Any]:
        self._call.call(self._identity, setting, result)
        return result
