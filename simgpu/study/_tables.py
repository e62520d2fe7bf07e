"""From per-replication values to tidy tables."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simgpu._backend import HostArray
from simgpu.study._blocks import MEASURES

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("fdr", "power", "discoveries", "theta_mean", "pi0", "fdr_near")


class Totals:
    """Sums of powers about the first replication, so memory does not grow. NaN is skipped."""

    def __init__(self) -> None:
        self._origin: Any = None
        self._sums: Any = 0.0

    def add(self, values: HostArray) -> None:
        if self._origin is None:
            self._origin = np.nan_to_num(values[0])
        gaps = np.nan_to_num(values - self._origin)
        powers = [~np.isnan(values), gaps, gaps**2, gaps**3, gaps**4]
        self._sums = self._sums + np.sum(powers, axis=1)

    def columns(self) -> dict[str, HostArray]:
        """Each estimate and its Monte Carlo standard error, over procedures and then levels."""
        n = self._sums[0]
        with np.errstate(all="ignore"):
            a, b, c, d = self._sums[1:] / n
            second = np.maximum(b - a * a, 0)
            fourth = d - 4 * a * c + 6 * a * a * b - 3 * a**4
            sd = np.sqrt(second * n / (n - 1))
            sd_error = np.where(
                sd == 0, 0, np.sqrt(np.maximum(fourth - second**2, 0) / n) / (2 * sd)
            )
            mean, error = self._origin + a, sd / np.sqrt(n)
        out = {}
        for i, name in enumerate(_COLUMNS):
            out[name], out[f"{name}_se"] = mean[..., i].ravel(), error[..., i].ravel()
            if name == "theta_mean":
                out["theta_sd"], out["theta_sd_se"] = sd[..., i].ravel(), sd_error[..., i].ravel()
        return out


def _labels(**levels: Sequence[Any]) -> "pd.DataFrame":
    import pandas as pd

    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(
        index=False
    )


def summary(
    scenarios: dict[str, Any],
    procedures: list[str],
    alphas: Sequence[float],
    n: int,
    totals: list[Totals],
) -> "pd.DataFrame":
    table = _labels(scenario=list(scenarios), procedure=procedures, alpha=alphas).assign(
        replications=n
    )
    parts = [total.columns() for total in totals]
    for name in parts[0]:
        values = np.concatenate([part[name] for part in parts])
        if not name.startswith("fdr_near") or not np.isnan(values).all():
            table[name] = values
    fields = {
        k: vars(s) if dataclasses.is_dataclass(s) and hasattr(s, "__dict__") else {}
        for k, s in scenarios.items()
    }
    for field in dict.fromkeys(name for own in fields.values() for name in own if name != "name"):
        if len({repr(own.get(field)) for own in fields.values()}) > 1:
            table[f"scenario_{field}"] = [fields[name].get(field) for name in table["scenario"]]
    return table


def each_replication(
    scenarios: list[str],
    procedures: list[str],
    alphas: Sequence[float],
    n: int,
    blocks: list[HostArray],
) -> "pd.DataFrame":
    table = _labels(scenario=scenarios, replication=range(n), procedure=procedures, alpha=alphas)
    table[list(MEASURES)] = np.concatenate(blocks).reshape(-1, len(MEASURES))
    table = table.astype({"discoveries": int})
    return table if table["fdp_near"].notna().any() else table.drop(columns="fdp_near")
