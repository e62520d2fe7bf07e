"""Tables 2 and 3, beside the published values."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from simgpu import study, theory
from simgpu._method.decision import Method

PAPER_METHODS: list[Method] = ["parametric", "nonparametric"]

# For each μ2: mean and sd of θ by methods I and II at α′ = 0.05, the same at 0.1, and θ0.
_TABLE_2 = {
    1.0: (0.3231, 0.07, 0.3273, 0.13, 0.3190, 0.07, 0.3192, 0.10, 0.3218),
    1.5: (0.5706, 0.07, 0.5713, 0.12, 0.5684, 0.07, 0.5687, 0.10, 0.5743),
    2.0: (0.7785, 0.06, 0.7828, 0.11, 0.7813, 0.07, 0.7808, 0.09, 0.7854),
    2.5: (0.9523, 0.06, 0.9525, 0.09, 0.9436, 0.07, 0.9490, 0.09, 0.9505),
    3.0: (1.0732, 0.06, 1.0734, 0.09, 1.0720, 0.08, 1.0755, 0.11, 1.0769),
}
# For each α: FDP and power of methods I and II, the mean filter and Storey's procedure.
_TABLE_3 = {
    0.01: (0.013, 0.617, 0.010, 0.578, 0.010, 0.505, 0.010, 0.059),
    0.02: (0.024, 0.708, 0.020, 0.684, 0.020, 0.616, 0.019, 0.115),
    0.03: (0.034, 0.759, 0.030, 0.742, 0.030, 0.682, 0.029, 0.164),
    0.04: (0.044, 0.794, 0.040, 0.782, 0.040, 0.728, 0.038, 0.208),
    0.05: (0.053, 0.820, 0.050, 0.811, 0.050, 0.763, 0.048, 0.247),
    0.06: (0.063, 0.841, 0.060, 0.834, 0.060, 0.791, 0.058, 0.283),
    0.07: (0.073, 0.858, 0.070, 0.852, 0.070, 0.813, 0.067, 0.317),
    0.08: (0.082, 0.872, 0.079, 0.867, 0.080, 0.832, 0.077, 0.348),
    0.09: (0.092, 0.884, 0.089, 0.881, 0.090, 0.849, 0.087, 0.377),
    0.10: (0.101, 0.894, 0.099, 0.891, 0.100, 0.864, 0.096, 0.404),
    0.20: (0.196, 0.952, 0.199, 0.953, 0.199, 0.945, 0.192, 0.610),
    0.30: (0.293, 0.977, 0.299, 0.978, 0.299, 0.978, 0.288, 0.748),
}


@dataclass(frozen=True)
class Effort:
    """How each study is run."""

    replications: int = 500
    backend: Any = None

    def run(self, scenarios: Any, procedures: Any, alphas: Any = 0.05) -> pd.DataFrame:
        return study.run(scenarios, procedures, self.replications, alphas, backend=self.backend)


def table2(effort: Effort) -> pd.DataFrame:
    parts = []
    for mu2, published in _TABLE_2.items():
        found = effort.run(study.Example1(mu=(2, mu2)), PAPER_METHODS, (0.05, 0.1))
        found = found.sort_values("alpha", kind="stable")
        found = found.assign(mu1=2.0, mu2=mu2, alpha_prime=found.alpha, method=found.procedure)
        labels = ["mu1", "mu2", "alpha_prime", "method"]
        part = found[[*labels, "theta_mean", "theta_sd", "theta_mean_se", "theta_sd_se"]].assign(
            theta0=theory.optimal_theta(theory.NormalModel((2, mu2), rho=0.2)),
            paper_theta_mean=published[:8:2],
            paper_theta_sd=published[1::2],
            paper_theta0=published[8],
        )
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def table3(effort: Effort) -> pd.DataFrame:
    """The paper gives no weights for its three means; 4:4:1 is inferred from its numbers."""
    parts, procedures = [], [*PAPER_METHODS, "mean_filter", "storey"]
    published = [value for row in _TABLE_3.values() for value in row]
    for label, weights in (("equal", None), ("4:4:1", (4, 4, 1))):
        found = effort.run(study.Example3(weights=weights), procedures, list(_TABLE_3))
        found = found.sort_values("alpha", kind="stable")
        found = found.assign(weights=label, fdp=found.fdr, fdp_se=found.fdr_se)
        part = found[["weights", "alpha", "procedure", "fdp", "power", "fdp_se", "power_se"]]
        parts.append(part.assign(paper_fdp=published[::2], paper_power=published[1::2]))
    return pd.concat(parts, ignore_index=True)


def largest_gaps(table: pd.DataFrame) -> str:
    """How far a table is from the published one, in words."""
    lines = []
    for label, rows in table.groupby("weights") if "weights" in table else [("", table)]:
        names = [name.removeprefix("paper_") for name in rows if name.startswith("paper_")]
        gaps = ", ".join(
            f"{name} {(rows[name] - rows[f'paper_{name}']).abs().max():.4f}" for name in names
        )
        lines.append(f"  largest gap to the paper{f', weights {label}' if label else ''}: {gaps}")
    return "\n".join(lines)
