"""A brain result in words."""

import math
import textwrap

from simgpu import __version__
from simgpu.neuro._report.outcome import Finding, Outcome


def _method(outcome: Outcome, finding: Finding) -> str:
    settings, point = (
        outcome.settings,
        {"voxels": "voxel", "vertices": "vertex"}[outcome.geometry.unit],
    )
    if "n_resamples" in settings:
        kind = "sign flips" if settings["groups"] is None else "permutations of the group labels"
        how = f"{'all ' if settings['enumerated'] else ''}{settings['n_resamples']:,} {kind}"
        index = f"each {point}'s t statistic"
        if settings["width"]:
            index = (
                f"the t statistic of each {point}'s neighbourhood, of a width chosen from the data"
            )
        return (
            f"by {index}, with the null distribution from {how} of "
            f"{settings['n_subjects']} subjects"
        )
    if settings["method"] == "paper":
        return "by method II of Du and Zhang (2014), with the neighbours' p-values as the prior"
    if finding.theta == math.pi / 2:
        return "by the Benjamini-Hochberg procedure"
    prior = "its neighbours'" if settings["prior"] == "neighbours" else "that of a second map"
    return f"by a single index of each {point}'s statistic and {prior} (after Du and Zhang, 2014)"


def methods_sentence(outcome: Outcome, finding: Finding) -> str:
    tail, unit = finding.statistic.tail, outcome.geometry.unit
    sides = "two-sided" if tail == "two" else f"one-sided, {tail}"
    test = f" ({sides})" if finding.statistic.signed else ""
    sentence = (
        f"The false discovery rate was controlled at {outcome.settings['alpha']:g} over "
        f"{finding.counts.n_tested:,} {unit}{test} {_method(outcome, finding)}, using simgpu "
        f"{__version__}."
    )
    if finding.theta < math.pi / 2:
        where = (
            "the second map" if outcome.settings.get("prior") == "image" else "its neighbourhood"
        )
        sentence += f" A discovery indicates signal at that location or in {where}."
    if outcome.min_cluster > 1:
        sentence += (
            f" Clusters of fewer than {outcome.min_cluster} {unit} are not listed or shown; the "
            "false discovery rate is that of the unfiltered set."
        )
    return sentence


def _wrapped(text: str, lead: str = "    ") -> str:
    return textwrap.fill(text, 96, initial_indent=lead, subsequent_indent="    ")


def summary(outcome: Outcome) -> str:
    settings, unit = outcome.settings, outcome.geometry.unit
    kinds = " and ".join(dict.fromkeys(finding.statistic.kind for finding in outcome.findings))
    lines = [
        f"{kinds} map at FDR {settings['alpha']:g}, tail {settings['tail']}, "
        f"{settings['method']} method"
    ]
    for finding in outcome.findings:
        counts = finding.counts
        label = f"{finding.label}: " if finding.label and len(outcome.findings) > 1 else ""
        lines.append(
            f"  {label}{counts.n_rejected:,} of {counts.n_tested:,} {unit} (BH: {counts.n_bh:,}), "
            f"theta {finding.theta:.2f}"
        )
        signs = f"{counts.n_positive:,} positive and {counts.n_negative:,} negative; "
        signs = signs if finding.statistic.signed else ""
        lines.append(f"    {signs}{counts.n_bh_dropped:,} of BH's {unit} are not kept.")
        if finding.reason not in outcome.warnings:
            lines.append(_wrapped(finding.reason))
    lines += [_wrapped(text, "  ") for text in outcome.notes]
    sentences = dict.fromkeys(methods_sentence(outcome, finding) for finding in outcome.findings)
    lines += [_wrapped(text, "  Methods: ") for text in sentences]
    return "\n".join([*lines, *(_wrapped(text, "  ! ") for text in outcome.warnings)])
