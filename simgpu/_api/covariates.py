"""Covariates as users hold them, turned into rows of numbers or of label codes."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simgpu._api.conversion import as_numbers, axis_labels, check_aligned, rectangular
from simgpu._api.inputs import Inputs
from simgpu._backend import NUMPY, Array, HostArray, owner

MAX_COVARIATES = 100


class Covariate(NamedTuple):
    #: (batch or 1, hypotheses): numbers, or for labels their codes. NaN is missing.
    values: Array
    #: The labels by code, in the first row; None for numbers.
    labels: tuple[str, ...] | None


def _by_name(covariates: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    if isinstance(covariates, Mapping):
        return {str(name): x for name, x in covariates.items()}
    if hasattr(covariates, "columns"):
        if len(set(covariates.columns)) < len(covariates.columns):
            raise ValueError("Two covariates have the same column name; rename one of them.")
        return {str(name): covariates[name] for name in covariates.columns}
    is_list = isinstance(covariates, list | tuple) and len(covariates) > 0
    if len(shape) == 1 and is_list and len(getattr(covariates[0], "shape", ())) == 1:
        return {f"covariate {i}": x for i, x in enumerate(covariates)}
    own_shape = tuple(getattr(covariates, "shape", ()))
    if len(shape) == 1 and len(own_shape) == 2 and own_shape[0] == shape[0]:
        return {f"covariate {i}": covariates[:, i] for i in range(own_shape[1])}
    return {str(getattr(covariates, "name", None) or "covariate"): covariates}


def _as_array(name: str, values: Any) -> HostArray:
    """Numbers as floats, and labels as an array of objects."""
    if getattr(getattr(values, "dtype", None), "ordered", False):  # An ordered pandas category.
        codes = np.asarray(getattr(values, "cat", values).codes, float)
        return np.where(codes < 0, math.nan, codes)
    is_category = str(getattr(values, "dtype", "")) == "category"
    x = rectangular(name, values)
    if x.dtype.kind in "fiu" and not is_category:
        return np.asarray(as_numbers(name, values, NUMPY))
    if x.dtype.kind == "c":
        raise ValueError(f"{name} holds {x.dtype} values; it must hold real numbers or labels.")
    import pandas as pd

    absent = pd.isna(x if x.dtype.kind not in "US" else np.asarray(values, dtype=object))
    if isinstance(values, np.ma.MaskedArray):
        absent = absent | np.ma.getmaskarray(values)
    if x.dtype.kind in "bMm":
        return np.where(absent, math.nan, x.astype(np.int64))
    kinds = set(map(type, x[~absent].tolist())) if x.dtype.kind == "O" else {str}
    if not is_category and all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        return np.where(absent, math.nan, x).astype(float)
    return np.where(absent, np.array(None), x.astype(str).astype(object))


def _coded(labels: HostArray, tested: HostArray) -> tuple[HostArray, tuple[str, ...]]:
    """Codes that do not depend on the rows' order: the commonest label first, then by name."""
    import pandas as pd

    codes, names = pd.factorize(np.where(tested, labels, np.array(None)), sort=True)
    order = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")
    recoded = np.append(np.argsort(order), math.nan)
    return recoded[codes], tuple(names[order])


def _one(name: str, values: Any, pvalues: Any, inputs: Inputs) -> Covariate:
    be, layout = inputs.be, inputs.layout
    holder = owner(values)
    if holder is None:
        x = _as_array(name, values)
    else:
        is_flag = values.dtype == holder.xp.bool
        x = as_numbers(name, holder.xp.astype(values, holder.xp.int8) if is_flag else values, be)
    is_shared = tuple(x.shape) == (layout.shape[layout.axis],)
    if not is_shared and tuple(x.shape) != layout.shape:
        raise ValueError(
            f"pvalues has shape {layout.shape} and {name} has shape {tuple(x.shape)}. A covariate "
            "needs one value for each hypothesis, in the shape of pvalues or along its axis."
        )
    along = axis_labels(pvalues)
    check_aligned(
        "pvalues", along[layout.axis :] if is_shared else along, name, axis_labels(values)
    )
    if not isinstance(x, np.ndarray) or x.dtype != object:
        numeric = be.asarray(x)
        return Covariate(numeric[None, :] if is_shared else layout.flatten(numeric, be), None)
    tested = be.to_host(~be.xp.isnan(inputs.arrays[0]))
    rows = np.broadcast_to(x if is_shared else layout.flatten(x, NUMPY), tested.shape)
    codes, labels = zip(*map(_coded, rows, tested), strict=True)
    return Covariate(be.asarray(np.array(codes)), labels[0])


def arrays_of(covariates: Any) -> list[Any]:
    """Whatever among the covariates might be on a device."""
    if isinstance(covariates, Mapping):
        return list(covariates.values())
    return list(covariates[:MAX_COVARIATES]) if isinstance(covariates, list) else [covariates]


def prepare_covariates(covariates: Any, pvalues: Any, inputs: Inputs) -> dict[str, Covariate]:
    named = _by_name(covariates, inputs.layout.shape)
    if not 1 <= len(named) <= MAX_COVARIATES:
        raise ValueError(
            f"There are {len(named):,} covariates; pass from 1 to {MAX_COVARIATES}. With none, use "
            "simgpu.baselines.bh."
        )
    with inputs.be.scope():
        return {name: _one(name, values, pvalues, inputs) for name, values in named.items()}
