"""A result in words."""

import textwrap
from collections.abc import Iterable

import numpy as np

from simgpu._backend import HostArray
from simgpu._method.decision import RULES

_MEANINGS = {
    "parametric": "the paper's method I",
    "nonparametric": "the paper's method II",
    "mirror": "mirror count, in a direction chosen blind",
    "search": "mirror count, in the direction with the most discoveries",
    "bh": "Benjamini-Hochberg on p2",
    "bh_half": "Benjamini-Hochberg on p2 at alpha/2",
}


def _spread(values: HostArray, form: str) -> str:
    low, high = values.min(), values.max()
    if low == high:
        return format(low, form)
    return f"median {np.median(values):{form}}, from {low:{form}} to {high:{form}}"


def lines(table: HostArray, size: int) -> dict[str, str]:
    """Labelled figures from one row per problem. A batch is shown by its median and range."""
    m, rejected, against, theta, pi0, threshold, rule = table.T
    codes, times = np.unique(rule.astype(int), return_counts=True)
    out = {"problems": f"{len(table):,}"} if len(table) > 1 else {}
    out["hypotheses"] = _spread(m, ",.0f")
    if (m < size).any():
        out["left out (NaN)"] = _spread(size - m, ",.0f")
    out["discoveries"] = _spread(rejected, ",.0f")
    out["with p2 > 0.5"] = _spread(against, ",.0f")
    out["rule"] = ", ".join(f"{RULES[code]} in {n:,}" for code, n in zip(codes, times, strict=True))
    if len(codes) == 1:
        out["rule"] = f"{RULES[codes[0]]} ({_MEANINGS[RULES[codes[0]]]})"
    out["theta"] = _spread(theta, ".3f") + " (0 is p1 alone, 1.571 is p2 alone)"
    out["pi0"] = _spread(pi0, ".3f")
    out["threshold"] = _spread(threshold, ".3g")
    return out


def as_text(title: str, figures: dict[str, str], doubts: Iterable[str]) -> str:
    body = [f"  {label:<16}{value}" for label, value in figures.items()]
    notes = [textwrap.fill(x, 96, initial_indent="  ! ", subsequent_indent="    ") for x in doubts]
    return "\n".join([title, *body, *(notes or [f"  {'diagnostics':<16}nothing in doubt"])])
