"""FDR and power of the default methods over a grid of scenarios. Exits 1 if a cell misses.

The tables take about 45 minutes on two cores. With -o the run can be interrupted and resumed.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import parser, start, table

from simgpu import study

SIZES, SHARES = (100, 1_000, 10_000), (1, 0.999, 0.99, 0.9, 0.75)


def table_cells() -> Iterator[tuple[str, Any]]:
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


def map_cells() -> Iterator[tuple[str, Any]]:
    balls = {"2 (eight)": (2,) * 8, "3, 4, 6": (3, 4, 6), "8, 8": (8, 8)}
    for fwhm in (0, 2.5, 4):
        for tail in ("two", "positive"):
            yield f"no signal, FWHM {fwhm}", study.Balls(radii=(), fwhm=fwhm, tail=tail)
        for (name, radii), mean, both in itertools.product(balls.items(), (2.5, 4), (False, True)):
            scenario = study.Balls(radii=radii, mean=mean, both_signs=both, fwhm=fwhm)
            yield f"radii {name}, mean {mean}, FWHM {fwhm}", scenario
        yield (
            f"radii 3, 4, 6, mean 2.5, FWHM {fwhm}, positive tail",
            study.Balls(fwhm=fwhm, tail="positive"),
        )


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


def span(values: pd.Series, form: str = ".3f") -> str:
    values = values.dropna()
    return f"{values.min():{form}} to {values.max():{form}}" if len(values) else ""


def report_misses(wide: pd.DataFrame, misses: dict[str, pd.Series]) -> int:
    for target, missed in misses.items():
        print(f"{target}: {missed.sum()} of {len(missed)} cells miss")
        if missed.any():
            print(wide.loc[missed, ["fdr", "fdr_se", "power"]].astype(float).round(4).to_string())
    return int(any(missed.any() for missed in misses.values()))


def tables(**options: Any) -> int:
    wide = simulate(
        table_cells(), ["guarded", "bh", "parametric", "nonparametric"], [0.05, 0.1], **options
    )
    alpha, power = wide.index.get_level_values("alpha"), wide["power"]
    many = wide["discoveries", "nonparametric"] >= 250
    figures = pd.DataFrame({name: wide["fdr", name] / alpha for name in power})
    figures["errors"] = (wide["fdr", "guarded"] - alpha) / wide["fdr_se", "guarded"]
    figures["over bh"] = (power["guarded"] / power["bh"]).where(wide["discoveries", "bh"] >= 1)
    figures["over II"] = (power["guarded"] / power["nonparametric"]).where(many)
    rows = [
        [
            group,
            len(f),
            f"{f['guarded'].max():.2f} ({f['errors'].max():+.1f})",
            *(f"{f[name].max():.2f}" for name in ("bh", "parametric", "nonparametric")),
            span(f["over bh"], ".2f"),
            span(f["over II"], ".2f"),
        ]
        for group, f in figures.groupby("group")
    ]
    worst = ["worst FDR ÷ α (worst excess in se)", "BH's", "method I's", "method II's"]
    table(["cells", "n", *worst, "power ÷ BH's", "÷ method II's, 250+ discoveries"], rows)
    sparse = (power["guarded"] / power["parametric"])[
        wide["discoveries", "parametric"].between(10, 100)
    ]
    median, below = sparse["normal, informative prior"].median(), figures["over II"] < 0.95
    print(f"Median power ÷ method I's where it finds 10 to 100: {median:.2f}")
    print(f"Aim of 95% of method II's: {below.sum()} of {many.sum()} cells below")
    misses = {
        "FDR within α + 3 se": figures["errors"] > 3,
        "95% of BH's power": falls_short(wide, "guarded", 0.95, "bh"),
        "88% of method II's power": falls_short(wide, "guarded", 0.88, "nonparametric") & many,
    }
    return report_misses(wide, misses)


def maps(**options: Any) -> int:
    wide = simulate(map_cells(), ["map", "bh"], [0.05], **options)
    columns = [("fdr_near", "map"), ("fdr", "map"), ("power", "map"), ("power", "bh")]
    rows = [
        [group, *(f"{w[c].max():.3f}" for c in columns[:2]), f"{w['fdr_se', 'map'].max():.3f}"]
        + [span(w[c], ".2f") for c in columns[2:]]
        for group, w in wide.groupby("group")
    ]
    table(["balls", "FDR, neighbourhood", "FDR, strict", "se", "power", "BH's power"], rows)
    white = wide.index.get_level_values("group").str.contains("mean 2.5, FWHM 0")
    misses = {
        "neighbourhood FDR within α + 3 se": wide[columns[0]]
        > 0.05 + 3 * wide["fdr_near_se", "map"],
        "strict FDR within 1.5 α": wide[columns[1]] > 0.075,
        "BH's power": falls_short(wide, "map", 1, "bh"),
        "4 × BH's power in white noise": (wide[columns[2]] < 4 * wide[columns[3]]) & white,
    }
    return report_misses(wide, misses)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("which", choices=["tables", "maps"])
    arguments.add_argument("--replications", type=int, default=2000)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("-o", "--output", type=Path)
    given = arguments.parse_args()
    backend = start(given.backend).name
    check = tables if given.which == "tables" else maps
    raise SystemExit(
        check(
            replications=given.replications, seed=given.seed, backend=backend, output=given.output
        )
    )
