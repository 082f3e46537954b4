"""Pickles a problem's state with its lambdas, which the standard pickler cannot store.

CVXPY parameters are handed to the caller's pickler or ``deepcopy``. So the copy of a model that holds a
parameter and a layer has one copy of that parameter, and its layer follows the value.
"""

import io
import pickle
import sys
from typing import Any

import cloudpickle


def dumps(state: Any) -> tuple[bytes, list[Any]]:
    file, parameters = io.BytesIO(), []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if "cvxpy" not in sys.modules or type(item) is not sys.modules["cvxpy"].Parameter:
                return None
            parameters.append(item)
            return len(parameters) - 1

    Pickler(file).dump(state)
    return file.getvalue(), parameters


def loads(pickled: bytes, parameters: list[Any]) -> Any:
    if parameters:  # CVXPY tells objects apart by a counter, which starts again in another process
        from cvxpy.lin_ops.lin_utils import get_id

        last = max(parameter.id for parameter in parameters)
        while get_id() < last:
            pass

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return parameters[place]

    return Unpickler(io.BytesIO(pickled)).load()
