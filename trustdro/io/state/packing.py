"""The arrays of a learner with many regions, compressed together instead of spelled out digit by digit.

Arrays whose longest axis has the same length are the rows of one block. A block is stored column by column,
so that all numbers of one region lie side by side. Successive decisions share most of those, and the
compression keeps them once.
"""

import base64
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from trustdro.validation import Array

MANY = 100  # regions from which a learner's arrays are packed, and entries from which an array is
CODEC, NUMBER = "zstd", np.dtype("<f8")


def spelled(array: Array) -> Any:
    """As nested lists. JSON has no NaN or infinity, so these become null."""
    finite = np.isfinite(array)
    return (np.asarray(array) if finite.all() else np.where(finite, array, np.array(None))).tolist()


def unspelled(values: Any) -> Array:
    array = np.array(values)
    return array.astype(float) if array.dtype == object else array


class Packer:
    """Gives plain data for each array, and at the end the `blocks` that this data refers to."""

    def __init__(self) -> None:
        self._rows: dict[int, list[Array]] = defaultdict(list)
        self._taken: dict[int, int] = defaultdict(int)

    def __call__(self, array: Array) -> Any:
        shape = np.shape(array)
        if (width := max(shape, default=0)) < MANY or 0 in shape:
            return spelled(array)
        rows = np.moveaxis(array, shape.index(width), -1).reshape(-1, width)
        place = {"row": self._taken[width], "shape": list(shape), "type": array.dtype.name}
        self._rows[width].append(rows)
        self._taken[width] += len(rows)
        return place

    def blocks(self) -> list[dict[str, Any]]:
        return [_compressed(np.concatenate(rows, dtype=NUMBER)) for rows in self._rows.values()]


class Unpacker:
    """The way back, from what a `Packer` gave for an array and its blocks."""

    def __init__(self, blocks: list[dict[str, Any]]) -> None:
        self._blocks = {block["shape"][1]: _decompressed(block) for block in blocks}

    def __call__(self, data: Any) -> Array:
        if not isinstance(data, dict):
            return unspelled(data)
        shape, first = list(data["shape"]), data["row"]
        axis = shape.index(width := max(shape))
        others = shape[:axis] + shape[axis + 1 :]
        rows = self._blocks[width][first : first + int(np.prod(others))]
        return np.moveaxis(rows.reshape(*others, width), -1, axis).astype(data["type"], order="C")


def _compressed(block: Array) -> dict[str, Any]:
    packed = pa.compress(block.tobytes(order="F"), CODEC, asbytes=True)
    return {"shape": list(block.shape), CODEC: base64.b64encode(packed).decode()}


def _decompressed(block: dict[str, Any]) -> Array:
    rows, width = block["shape"]
    numbers = pa.decompress(base64.b64decode(block[CODEC]), rows * width * NUMBER.itemsize, CODEC)
    return np.frombuffer(numbers, NUMBER).reshape(width, rows).T
