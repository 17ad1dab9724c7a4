"""Products of many long rows, such as a basis, with a few vectors.

BLAS copies the rows before it multiplies them by more than one vector, which nearly doubles the
time. thin.c reads them once.
"""

import ctypes
from functools import cache

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model.loops import Loops, address, loops_beside

FEW = 8  # vectors: with more, BLAS makes up for its copy
LONG = 10_000  # entries of a row: shorter ones are copied within the cache


def products(vectors: Array, rows: Array) -> Array:
    """vectors @ rows.T"""
    if not (loops := _loops_for(vectors, rows)):
        return vectors @ rows.T
    assert vectors.shape[1] == rows.shape[1]
    out = np.zeros((len(vectors), len(rows)))
    _call(loops.add_products, vectors, rows, out)
    return out


def combinations(weights: Array, rows: Array) -> Array:
    """weights @ rows"""
    if not (loops := _loops_for(weights, rows)):
        return weights @ rows
    assert weights.shape[1] == len(rows)
    out = np.empty((len(weights), rows.shape[1]))
    _call(loops.combine, weights, rows, out)
    return out


def _loops_for(few: Array, rows: Array) -> Loops | None:
    pays = few.ndim == 2 and 1 < len(few) <= FEW and len(rows) > 0 and rows.shape[1] > LONG
    return _loops() if pays else None


@cache
def _loops() -> Loops | None:
    """Each rank decides for itself, since their rows differ in length."""
    return loops_beside(__file__, MPI.COMM_SELF)


def _call(loop: "ctypes._NamedFuncPointer", few: Array, rows: Array, out: Array) -> None:
    few, rows = (np.ascontiguousarray(each, dtype=float) for each in (few, rows))
    loop(*map(ctypes.c_int64, (len(few), *rows.shape)), *map(address, (few, rows, out)))
