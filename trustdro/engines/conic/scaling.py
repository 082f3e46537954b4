"""Scales a cone program so that the solver sees the same numbers whatever the user's units are."""

import numpy as np
import qdldl
import scipy.sparse as sp

from trustdro.validation import Array

# The objective counts just enough to settle variables that nothing else sizes, as in a region without demand.
COST_WEIGHT = 0.03


def equilibrate(
    rows: Array, columns: Array, entries: Array, cost: Array, row_group: Array
) -> tuple[Array, Array]:
    """Return row and column factors for the matrix ``[A | b]``, given by its entries.

    The column factors bring the logarithms of all entries nearest to zero in least squares (the
    Curtis-Reid method). As b takes part with a fixed factor, each one estimates the size of its
    variable, region by region. Each group of rows (one cone) is then given a largest entry of one.
    """
    width, groups = len(cost), int(row_group[-1]) + 1
    kept, priced = entries != 0, np.flatnonzero(cost)
    group = np.concatenate([row_group[rows[kept]], np.full(len(priced), groups)])
    column = np.concatenate([columns[kept], priced])
    size = np.abs(np.concatenate([entries[kept], cost[priced]]))
    index, weight = np.arange(len(size)), np.where(group < groups, 1.0, COST_WEIGHT)
    incidence = sp.hstack(
        [
            sp.csc_array((weight, (index, group)), shape=(len(size), groups + 1)),
            sp.csc_array((weight, (index, column)), shape=(len(size), width + 1))[:, :width],
        ]
    )
    normal = incidence.T @ incidence + 1e-10 * sp.eye_array(incidence.shape[1])
    logs = qdldl.Solver(sp.csc_matrix(normal)).solve(-(incidence.T @ (weight * np.log(size))))
    column_scale = np.exp(logs[groups + 1 :])
    largest = np.zeros(groups + 1)
    np.maximum.at(largest, group, size * np.append(column_scale, 1.0)[column])
    return 1 / np.where(largest > 0, largest, 1.0)[row_group], column_scale
