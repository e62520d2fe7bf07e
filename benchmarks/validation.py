"""FDR and power of either default over grids of simulated tables. Exits 1 if a cell misses.

`pairs` has symmetric nulls, and `covariates` has nulls that are merely valid. With -o a run can be
interrupted and resumed.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import parser, start, table
from tables_with_covariates import COVARIATES, LINKS, PVALUES, Table

from simgpu import study

SIZES, SHARES = (100, 1_000, 10_000), (1, 0.999, 0.99, 0.9, 0.75)


def pair_cells() -> Iterator[tuple[str, Any]]:
    for m, pi0, rho in itertools.product(SIZES, SHARES, (-0.5, 0, 0.5, 0.9)):
        if pi0 < 1 and round(m * (1 - pi0)) == 0:
            continue  # The same as π0 = 1.
        for noise, kind, mu in (("normal", study.Example1, 2.5), ("t(3)", study.Example2, 6.0)):
            priors: dict[str, dict[str, Any]] = {
                "informative": {"mu": (0.8 * mu, mu)},
                "noisy": {"mu": (0.8 * mu, mu), "contamination": 1.0},
                "useless": {"mu": (0, mu)},
                "wrong way": {"mu": (-0.8 * mu, mu)},
            }
            for prior, options in list(priors.items())[: 2 if pi0 == 1 else 4]:
                group = f"{noise}, no signal" if pi0 == 1 else f"{noise}, {prior} prior"
                yield group, kind(m=m, pi0=pi0, rho=rho, **options)
    for m, effect, prior in itertools.product(SIZES, (1.2, 2, 3), (0.3, 1)):
        yield "like a real table", study.RankedTable(m=m, effect=effect, prior=prior)


def covariate_cells() -> Iterator[tuple[str, Any]]:
    kinds = [("covariate", name) for name in COVARIATES]
    kinds += [("pvalues", name) for name in PVALUES if name != "uniform"]
    for (field, name), m in itertools.product(kinds, (50, 1_000, 10_000)):
        group, kind = f"{'p' if field == 'pvalues' else field}: {name}", {field: name}
        yield group, Table(m, **kind)
        signals = ((max(5 / 10_000, 2 / m), 4.5), (0.1, 3.0), (0.3, 2.5))
        for (share, effect), link in itertools.product(signals, LINKS):
            if m < 10_000 or link in ("useless", "informative"):
                yield group, Table(m, share, effect, link=link, **kind)


def meets_covariate_assumptions(scenario: Any) -> bool:
    """Null p2 are uniform given p1."""
    return type(scenario) is not study.Example2 and getattr(scenario, "rho", 0) == 0


def simulate(
    cells: Any, procedures: list[str], alphas: list[float], **options: Any
) -> pd.DataFrame:
    """One row per cell and level, with a column for each (measure, procedure)."""
    groups, scenarios = zip(*cells, strict=True)
    long = study.run(scenarios, procedures, alphas=alphas, **options)
    long["group"] = np.repeat(groups, len(procedures) * len(alphas))
    return long.pivot(index=["group", "scenario", "alpha"], columns="procedure")


def falls_short(wide: pd.DataFrame, ours: str, share: float, other: str) -> pd.Series:
    error = np.hypot(wide["power_se", ours], share * wide["power_se", other])
    return wide["power", ours] < share * wide["power", other] - 3 * error


def span(values: pd.Series) -> str:
    values = values.dropna()
    return f"{values.min():.2f} to {values.max():.2f}" if len(values) else ""


def report(wide: pd.DataFrame, ours: str, others: list[str]) -> int:
    """Print a row for each group of cells, then the cells that miss. Returns how many do."""
    alpha = wide.index.get_level_values("alpha")
    figures = wide["fdr"].div(alpha, axis=0)
    figures["excess"] = (wide["fdr", ours] - alpha) / wide["fdr_se", ours].clip(lower=1e-3)
    figures["gain"] = (wide["power", ours] / wide["power", "bh"]).where(
        wide["discoveries", "bh"] >= 1
    )
    rows = [
        [
            group,
            len(cells),
            f"{cells[ours].max():.2f} ({cells['excess'].max():+.1f})",
            *(f"{cells[name].max():.2f}" for name in others),
            span(cells["gain"]),
        ]
        for group, cells in figures.groupby("group")
    ]
    worst = [f"{ours}: worst FDR ÷ α (excess in se)", *(f"`{name}`" for name in others)]
    table(["cells", "n", *worst, "power ÷ BH's"], rows)
    misses = {
        "FDR within α + 3 se": wide["fdr", ours] > alpha + 3 * wide["fdr_se", ours],
        "95% of BH's power, within 3 se": falls_short(wide, ours, 0.95, "bh"),
    }
    for target, missed in misses.items():
        print(f"{ours}, {target}: {missed.sum()} of {len(missed)} cells miss")
        if missed.any():
            shown = [(measure, name) for measure in ("fdr", "power") for name in (ours, "bh")]
            print(wide.loc[missed, shown].astype(float).round(4).to_string())
    below = figures["gain"] < 0.95
    print(f"{ours}, power under 95% of BH's before allowing for error: {below.sum()} cells\n")
    return int(sum(missed.sum() for missed in misses.values()))


def validate(which: str, ours: str, **options: Any) -> int:
    cells = list(pair_cells() if which == "pairs" else covariate_cells())
    if ours == "covariate":
        cells = [cell for cell in cells if meets_covariate_assumptions(cell[1])]
    alphas = [0.05, 0.1] if (which, ours) == ("pairs", "guarded") else [0.05]
    return report(simulate(cells, [ours, "bh"], alphas, **options), ours, ["bh"])


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("which", choices=["pairs", "covariates"])
    arguments.add_argument("procedure", choices=["guarded", "covariate"])
    arguments.add_argument("--replications", type=int, default=2000)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("-o", "--output", type=Path)
    given = arguments.parse_args()
    n_missed = validate(
        given.which,
        given.procedure,
        replications=given.replications,
        seed=given.seed,
        backend=start(given.backend).name,
        output=given.output,
    )
    raise SystemExit(min(n_missed, 1))
