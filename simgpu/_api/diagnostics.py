"""Reasons to doubt an answer, judged on the host from `simgpu._method.evidence`."""

import math
from collections.abc import Sequence
from typing import Any

from simgpu._backend import HostArray
from simgpu._method.decision import Settings
from simgpu._method.evidence import MULTIPLES, Evidence

MESSAGES = {
    "all_missing": "Every p2 is missing (NaN), so nothing was tested.",
    "no_null": (
        "No projected p-value is above 0.5 (or they have no spread), so the null cannot be "
        "estimated and nothing is rejected. The likely cause is a list already filtered to small "
        "p-values: pass every hypothesis that was tested."
    ),
    "filtered": (
        "Almost no p2 is above 0.5, as in a list already filtered to small p-values. The FDR is "
        "controlled only if you pass every hypothesis that was tested."
    ),
    "few_discoveries": (
        "There are too few discoveries (under 5/alpha) for the paper's methods to be trusted: "
        'their FDR can then be far above alpha. Use method="guarded".'
    ),
    "pile_at_one": (
        "There is a pile of p2 at exactly 1, as discrete tests give. It inflates the estimated "
        "null and costs power: use mid-p values, or NaN for hypotheses that could not be tested."
    ),
    "ties": (
        "p2 has heavy ties, as discrete and permutation tests give, so its null may not be "
        "symmetric. Use more permutations, or mid-p values."
    ),
    "asymmetric": (
        "The null looks asymmetric about p = 0.5, which the method relies on. The p-values may be "
        "miscalibrated, or one-sided with effects in both directions. Look at "
        "simgpu.plot.null_histogram."
    ),
    "non_normal": (
        'The null does not look normal, which method="parametric" assumes. Use method="guarded".'
    ),
    "p1_alone": (
        "Over a quarter of the discoveries have p2 above 0.5, so they rest on p1 alone. A "
        "discovery means that p1 or p2 is non-null, not that p2 is."
    ),
}

# The share of a normal's positive half that lies beyond each multiple.
_NORMAL_TAILS = [math.erfc(s / math.sqrt(2)) for s in MULTIPLES]


def _exceeds(a: Any, b: Any) -> Any:
    """a is above b by a share that matters, and by four standard errors more."""
    return a - b > 0.06 * (a + b) + 4 * (a + b) ** 0.5


def _asymmetric(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """Signal only adds to the left, and hardly near the centre. The rest is the null's doing."""
    found = _exceeds(left[0] - left[1], right[0] - right[1])
    for on_left, on_right in zip(left, right, strict=True):
        found |= _exceeds(on_right, on_left)
    return found


def _non_normal(right: Sequence[Any]) -> Any:
    found = False
    for seen, share in zip(right[3:], _NORMAL_TAILS[3:], strict=True):
        expected = right[0] * share
        found |= abs(seen - expected) > 0.15 * expected + 4 * expected**0.5 + 2
    return found


def judge(table: HostArray, settings: Settings) -> dict[str, int]:
    """The doubts that apply, each with the number of rows that it applies to."""
    # The same expressions serve plain floats, on which one row is judged thirty times faster.
    e = Evidence.unpack(table[0].tolist() if len(table) == 1 else table.T)
    positive = e.m - e.primary_left[0]
    asymmetric = _asymmetric(e.left, e.right) | _asymmetric(e.primary_left, e.primary_right)
    flags = {
        "all_missing": e.m == 0,
        "filtered": (e.m >= 20) & (positive < 0.02 * e.m),
        "pile_at_one": e.at_one > 5 + 0.005 * e.m,
        "ties": e.tied > 5 + 0.25 * e.sampled,
        "asymmetric": asymmetric & (positive >= 0.02 * e.m),
        "p1_alone": 4 * e.against > e.n_rejected + 8,
    }
    if settings.method != "guarded":
        flags["no_null"] = (e.left[0] == e.m) & (e.m > 0)
        flags["few_discoveries"] = (e.n_rejected > 0) & (settings.alpha * e.n_rejected < 5)
    if settings.method == "parametric":
        flags["no_null"] = (e.sigma != e.sigma) & (e.m > 0)
        flags["non_normal"] = _non_normal(e.right)
    rows = {name: int(flag.sum() if len(table) > 1 else flag) for name, flag in flags.items()}
    return {name: rows[name] for name in MESSAGES if rows.get(name)}


def describe(doubts: dict[str, int], rows: int) -> list[str]:
    return [
        MESSAGES[name] if rows == 1 else f"In {n:,} of {rows:,} rows: {MESSAGES[name]}"
        for name, n in doubts.items()
    ]
