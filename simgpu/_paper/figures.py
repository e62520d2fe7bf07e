"""Figures 1 to 12, from their captions. Each figure's footnote names the settings chosen here."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from simgpu import plot, sim_fdr, theory
from simgpu._backend import HostArray, resolve
from simgpu._engines import ArrayEngine
from simgpu._paper.tables import PAPER_METHODS, Effort
from simgpu.plot._style import angle_axis, page
from simgpu.study import Example1, Example2, Example4, Scenario, Sim
from simgpu.study._blocks import generate

_NAMES = {
    "parametric": "method I",
    "nonparametric": "method II",
    "storey": "Storey on p2",
    "weighted_bh": "weighted BH",
    "two_stage": "two-stage",
}
_ANGLES = {"π/8": math.pi / 8, "π/4": math.pi / 4, "3π/8": 3 * math.pi / 8, "π/2": math.pi / 2}
_LEVELS = (0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
_RHOS = (0, 0.5, -0.5)

# Each figure's title, and the settings that the paper leaves open.
_COMBINATIONS = "the four combinations of (μ1, μ2, ρ0, ρ1), and the levels α′"
_WEIGHTS = "equal weights for the three signals, and the values of ρ and α"
_REGIONS = "θ, B, the rectangle's corner, and a uniform p1 for the mean weight"
CAPTIONS = {
    "figure1": ("Rejection regions at t = 0.1", _REGIONS),
    "figure2": ("The optimal direction when ρ0 = 0.2 and ρ1 = 0.6", "π0 = 0.75, and the levels α′"),
    "figure3": ("Estimated FDR and true FDP, Example 1", "the grid of t"),
    "figure4": ("Fixed directions, Example 1", ""),
    "figure5": ("The chosen θ against α′, bivariate normal", _COMBINATIONS),
    "figure6": ("A contaminated prior, Example 1", "the values of μ2 and π0"),
    "figure7": ("SIM and its competitors, Example 1", _WEIGHTS),
    "figure8": ("Estimated FDR and true FDP, Example 2", "the values of π0"),
    "figure9": ("The chosen θ against α′, bivariate t(3)", _COMBINATIONS),
    "figure10": ("A contaminated prior, Example 2", "the values of μ"),
    "figure11": ("SIM and its competitors, Example 2", _WEIGHTS),
    "figure12": ("Two-sample t tests, Example 4", "the effect sizes"),
}


def draw(name: str, effort: Effort) -> Figure:
    """Call the function of that name in this module, and add the caption."""
    figure: Figure = globals()[name](effort)
    title, chosen = CAPTIONS[name]
    figure.suptitle(f"Figure {name.removeprefix('figure')}. {title}")
    if chosen:
        note = f"Not in the paper's text, and chosen here: {chosen}."
        figure.supxlabel(textwrap.fill(note, 110), fontsize="small")
    return figure


def _page(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = page(max(4.2 * columns, 7), 3.2 * rows + 1)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _fdr_and_power(panels: dict[str, pd.DataFrame], x: str, label: str) -> Figure:
    figure, axes = _page(len(panels), 2)
    for (name, table), row in zip(panels.items(), axes, strict=True):
        for y, ax in zip(("fdr", "power"), row, strict=True):
            plot.study(table.replace({"procedure": _NAMES}), y, x, ax).set(title=name, xlabel=label)
            ax.set_ylim(bottom=0, top=1.15 * ax.get_ylim()[1] if y == "fdr" else None)
            if x == "theta":
                angle_axis(ax)
            if y == "fdr":
                ax.get_legend().remove()
    return figure


def figure1(effort: Effort) -> Figure:
    figure, axes = _page(1, 3)
    p1 = np.linspace(0, 1, 1001)[1:-1]
    edges = [
        {
            f"θ = {k}": ndtr((ndtri(0.1) - math.cos(t) * ndtri(p1)) / math.sin(t))
            for k, t in list(_ANGLES.items())[:3]
        },
        {f"B = {b}": 0.1 * ndtr(-ndtri(p1) - b) / ndtr(-b / math.sqrt(2)) for b in (1, 2, 3)},
        {"t = (0.5, 0.2)": np.where(p1 <= 0.5, 0.2, 0)},
    ]
    for ax, title, curves in zip(axes[0], ("SIM", "Weighted BH", "Rectangle"), edges, strict=True):
        for label, edge in curves.items():
            (line,) = ax.plot(p1, edge, label=label)
            ax.fill_between(p1, edge, alpha=0.15, color=line.get_color())
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="p1", ylabel="p2", title=title)
        ax.legend()
    return figure


def figure2(effort: Effort) -> Figure:
    figure, ((ax,),) = _page(1, 1)
    model = theory.NormalModel((2, 1.5), rho=0.2, rho_signal=0.6)
    thetas = np.linspace(0, math.pi / 2, 61)
    levels = np.arange(1, 21) / 50
    best = [theory.optimal_theta(model, a) for a in levels]
    heights = [theory.threshold(model, t, model.pi0 * a) for t, a in zip(best, levels, strict=True)]
    ax.plot(best, heights, "k", label="solutions of eq. 4.6")
    for i in (2, 4, 9, 14):
        thresholds = theory.threshold(model, thetas, model.pi0 * levels[i])
        (line,) = ax.plot(thetas, thresholds, "--", label=f"α′ = {levels[i]:g}")
        ax.plot(best[i], heights[i], "o", color=line.get_color())
    angle_axis(ax)
    ax.set_ylabel("threshold t")
    ax.legend(fontsize="small")
    return figure


def _estimates(ax: Any, scenario: Scenario, angle: str, t: HostArray, effort: Effort) -> None:
    """Mean estimated FDR of both methods, and the mean FDP, at thresholds t in one direction."""
    be, totals = resolve(effort.backend), np.zeros((3, len(t)))
    fixed = [_ANGLES[angle]]
    for start in range(0, effort.replications, 50):
        rows = range(start, min(start + 50, effort.replications))
        with be.scope():
            sample = generate(scenario, 0, rows, ArrayEngine(be))
            for i, method in enumerate(PAPER_METHODS):
                fit = sim_fdr(sample.p1, sample.p2, method=method, thetas=fixed, scale=sample.scale)
                totals[i] += be.to_host(fit.fdr(t)).sum(axis=0)
            p, null = be.to_host(fit.pvalues), ~be.to_host(sample.signal)
        for row in p:
            false, found = (np.sort(x).searchsorted(t, "right") for x in (row[null], row))
            totals[2] += false / np.maximum(found, 1)
    styles = {"estimate, method I": "-", "estimate, method II": "--", "true FDP": "k:"}
    for total, (label, style) in zip(totals, styles.items(), strict=True):
        ax.plot(t, total / effort.replications, style, label=label)
    ax.set(xlabel="threshold t", ylabel="FDR", title=f"θ = {angle}")
    ax.legend(fontsize="small")


def figure3(effort: Effort) -> Figure:
    figure, axes = _page(1, 3)
    for ax, angle in zip(axes[0], _ANGLES, strict=False):
        _estimates(ax, Example1(mu=(2, 2)), angle, np.linspace(0, 1, 101)[1:], effort)
    return figure


def figure4(effort: Effort) -> Figure:
    fixed = [Sim(m, thetas=[i * math.pi / 20]) for m in PAPER_METHODS for i in range(11)]
    methods = [sim.method for sim in fixed]
    panels = {}
    for rho in _RHOS:
        table = effort.run(Example1(rho=rho), fixed)
        panels[f"ρ = {rho}"] = table.assign(theta=table["theta_mean"], procedure=methods)
    return _fdr_and_power(panels, "theta", "θ")


def _stability(effort: Effort, kind: Any, means: Sequence[tuple[float, float]]) -> Figure:
    figure, axes = _page(2, 2)
    cases = [(mu, *rhos) for mu in means for rhos in ((0.2, 0.6), (-0.2, 0.4))]
    for ax, (mu, rho, rho_signal) in zip(axes.flat, cases, strict=True):
        table = effort.run(kind(mu=mu, rho=rho, rho_signal=rho_signal), PAPER_METHODS, _LEVELS[1:])
        plot.study(table.replace({"procedure": _NAMES}), "theta_mean", ax=ax)
        ax.set(xlabel="α′", ylim=(0, math.pi / 2), title=f"μ = {mu}, ρ0 = {rho}, ρ1 = {rho_signal}")
    return figure


def _contaminated(
    effort: Effort, kind: Any, means: dict[Any, Any], methods: Sequence[str], pi0: float
) -> pd.DataFrame:
    renamed = {f"{_NAMES[method]}, contaminated": method for method in methods}
    parts = []
    for x, mu in means.items():
        clean = effort.run(kind(mu=mu, pi0=pi0), [*PAPER_METHODS, "storey"])
        noisy = effort.run(kind(mu=mu, pi0=pi0, contamination=1), renamed)
        parts += [clean.assign(mu=x, scenario=""), noisy.assign(mu=x, scenario="")]
    return pd.concat(parts)


def figure6(effort: Effort) -> Figure:
    means = {x: (2, x) for x in (1.0, 1.5, 2.0, 2.5, 3.0)}
    panels = {
        f"π0 = {pi0}": _contaminated(effort, Example1, means, PAPER_METHODS, pi0)
        for pi0 in (0.75, 0.9)
    }
    return _fdr_and_power(panels, "mu", "μ2")


def _competitors(effort: Effort, kind: Any, sizes: Sequence[float]) -> Figure:
    mu = [(size, size) for size in sizes]
    panels = {
        f"ρ = {rho}": effort.run(kind(mu=mu, pi0=0.9, rho=rho), list(_NAMES), _LEVELS)
        for rho in _RHOS
    }
    return _fdr_and_power(panels, "alpha", "α")


def figure8(effort: Effort) -> Figure:
    figure, axes = _page(2, 2)
    for row, pi0 in zip(axes, (0.75, 0.9), strict=True):
        for ax, angle in zip(row, ("π/4", "π/2"), strict=True):
            _estimates(ax, Example2(pi0=pi0), angle, np.linspace(0, 0.05, 51)[1:], effort)
            ax.set_title(f"π0 = {pi0}, θ = {angle}")
    return figure


def figure10(effort: Effort) -> Figure:
    means = {x: (x, x) for x in (4, 5, 6, 7, 8)}
    table = _contaminated(effort, Example2, means, ["nonparametric"], 0.9)
    return _fdr_and_power({"π0 = 0.9": table}, "mu", "μ")


def figure12(effort: Effort) -> Figure:
    procedures: dict[str, str] = {m: m for m in PAPER_METHODS}
    procedures |= {"50% variance filter": "two_stage", "storey": "storey"}
    table = effort.run([Example4(effect=x) for x in (1, 1.25, 1.5, 1.75, 2, 2.5)], procedures)
    return _fdr_and_power({"α = 0.05": table}, "scenario_effect", "μ1 − μ2")


figure5 = partial(_stability, kind=Example1, means=[(2, 1.5), (2, 2.5)])
figure9 = partial(_stability, kind=Example2, means=[(6, 4), (4, 6)])
figure7 = partial(_competitors, kind=Example1, sizes=(1, 2, 3))
figure11 = partial(_competitors, kind=Example2, sizes=(3, 6, 8))
