"""Runs a function over a grid of settings, in parallel, and keeps the finished runs."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from os import PathLike, fspath
from typing import Any

import joblib
import pandas as pd

from trustdro.errors import InputError
from trustdro.studies.fingerprint import fingerprint


def sweep(
    run: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Iterable[Any]],
    *,
    workers: int = 1,
    store: str | PathLike[str] | None = None,
    cluster: str | None = None,
    key: Any = None,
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
        A folder for finished runs, which are not repeated. A run is known by its arguments, by the code of
        ``run`` and of your own functions that it reaches, and by the values that they close over or read as
        globals. A changed file or installed package is not noticed. The folder holds pickles, so use only
        one that you trust.
    cluster : str, optional
        The address of a Dask scheduler to run on instead. Its workers need not see ``store``.
    key : optional
        What else a stored run depends on, such as a data file's hash or a version. A run is repeated when
        this changes, too.

    Returns
    -------
    A DataFrame with a row per setting, in the grid's order: the arguments, then the results.

    Examples
    --------
    >>> from trustdro.studies import sweep
    >>> def run(under_cost):
    ...     solution = td.AllocationProblem(under_cost, 1).solve([[80], [100], [120]])
    ...     return {"sent": solution.allocation[0].round()}
    >>> sweep(run, {"under_cost": [1, 5]})
       under_cost   sent
    0           1  100.0
    1           5  120.0
    """
    if not grid or any(
        isinstance(values, str) or not isinstance(values, Iterable) for values in grid.values()
    ):
        raise InputError("grid must map each argument to a list of values, such as {'seed': range(10)}")
    if workers == 0:
        raise InputError("workers must be a positive number, or -1 for one per core")
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    shelf = _Shelf(run if key is None else (run, key), settings, store)
    results = {index: kept for index in range(len(settings)) if (kept := shelf.get(index)) is not None}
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
            results[index] = shelf.put(index, result)
    return pd.DataFrame([setting | results[index] for index, setting in enumerate(settings)])


def _numbered(
    run: Callable[..., Mapping[str, Any]], index: int, setting: dict[str, Any]
) -> tuple[int, dict[str, Any]]:
    result = run(**setting)
    if not isinstance(result, Mapping):
        raise InputError(f"run must return a mapping of results, got {type(result).__name__}")
    return index, dict(result)


def _kept(key: str, result: Any = None) -> Any:
    return result


class _Shelf:
    """Finished runs. Only the calling process writes them, so workers need no shared disk."""

    def __init__(self, run: Any, settings: list[dict[str, Any]], store: str | PathLike[str] | None) -> None:
        self._call = joblib.Memory(store and fspath(store), verbose=0).cache(_kept, ignore=["result"])
        self._keys: list[str] = []
        if store is not None:
            values = {id(value): value for setting in settings for value in setting.values()}
            prints, own = {key: fingerprint(value) for key, value in values.items()}, fingerprint(run)
            self._keys = [repr((own, sorted((k, prints[id(v)]) for k, v in s.items()))) for s in settings]

    def get(self, index: int) -> Any:
        stored = self._keys and self._call.check_call_in_cache(self._keys[index])
        return self._call(self._keys[index]) if stored else None

    def put(self, index: int, result: dict[str, Any]) -> dict[str, Any]:
        if self._keys:
            self._call.call(self._keys[index], result)
        return result
