"""The rule for a group, written out from the steps in docs/groups.md with no thought for speed."""

import numpy as np
from scipy import linalg, ndimage, stats

ROUNDS, BINS, LEVELS = (0, 2, 5, 12), 384, 384


def statistic(x, contrast, blocks):
    """t with the variance CR2, as a function of (..., rows, voxels)."""
    solve = np.linalg.pinv(x)
    leftover, weights, terms = np.eye(len(x)) - x @ solve, contrast @ solve, []
    for block in np.unique(blocks):
        rows = blocks == block
        correction = np.linalg.inv(linalg.sqrtm(leftover[np.ix_(rows, rows)]).real)
        terms.append(weights[rows] @ correction @ leftover[rows])
    return lambda y: weights @ y / np.linalg.norm(np.array(terms) @ y, axis=-2)


def widths_of(y, x, contrast, mask):
    """Steps 1 and 2."""
    nuisance = x @ linalg.null_space(contrast[None, :])
    residuals = y - nuisance @ np.linalg.pinv(nuisance) @ y
    volumes = np.zeros((len(y), *mask.shape))
    volumes[:, mask] = residuals / np.linalg.norm(residuals, axis=0)
    cross = ndimage.generate_binary_structure(3, 1)[None] * 1.0
    n_near = ndimage.convolve(mask[None] * 1.0, cross, mode="constant")
    for rounds in range(ROUNDS[-1] + 1):
        if rounds in ROUNDS:
            yield volumes[:, mask]
        volumes = ndimage.convolve(volumes, cross, mode="constant") / np.maximum(n_near, 1) * mask


def thresholds(df):
    """Evenly spaced in t / √(df + t²), from a two-sided p of 0.5 to one of 1e-13."""
    ends = stats.t.isf([0.25, 0.5e-13], df)
    rho = np.linspace(*ends / np.sqrt(df + ends**2), BINS + 1)[:-1]
    return rho * np.sqrt(df / (1 - rho**2))


def resampled(y, x, contrast, blocks, mask, signs, df, alpha, two_sided, matched):
    """Steps 3 and 4. The data's own t is ``matched`` to the resamples'."""
    images, cuts = np.array(list(widths_of(y, x, contrast, mask))), thresholds(df)
    t_of, counts, maxima = statistic(x, contrast, blocks), [], []
    for number, flip in enumerate(signs):
        t = t_of(flip[:, None] * images)
        t *= np.sign(t[0]) if two_sided else 1
        passes = (1 + two_sided) * stats.t.sf(t[0], df) <= alpha
        if number == 0:
            t = matched(t)
            observed = np.where(passes | (not two_sided), t, np.abs(t)), passes
        counts.append((t[:, passes, None] > cuts).sum(axis=1))
        maxima.append(t[0].max())
    return np.array(counts), np.array(maxima), *observed


def pooled(counts, t, passes, df, alpha, two_sided, without=None):
    """Step 5: for each width, the q-values."""
    mean, cuts = counts.mean(axis=0), np.append(thresholds(df), np.inf)
    counts = np.pad(counts, [(0, 0), (0, 0), (0, 1)])
    gate_share, q = alpha / (1 + two_sided), np.ones(t.shape)
    for level in np.geomspace(0.5 / len(counts), max(mean.max(), 1), LEVELS):
        # Each width's most lenient threshold with a mean null count of at most this level.
        chosen = (mean > level).sum(axis=1)
        null = counts[:, range(len(t)), chosen]
        beyond = t > cuts[chosen, None]
        n_rejected = (beyond & passes).sum(axis=1)
        totals = np.maximum(n_rejected - null.mean(axis=0), 0) + null
        is_best = np.isclose(totals, totals.max(axis=1, keepdims=True), rtol=1e-7, atol=0)
        after_choice = (null * is_best).max(axis=1).mean() * (without != "choice")
        borrowed = (beyond & ~passes).sum(axis=1) * gate_share / (1 - gate_share)
        n_false = np.maximum(after_choice, null.mean(axis=0)) + borrowed * (without != "borrowed")
        fdp = n_false / np.maximum(n_rejected, 1e-9)
        q = np.where(beyond & passes, np.minimum(q, fdp[:, None]), q)
    return q


def alone(p, counts, t, df, without=None):
    """Step 6."""
    others = counts[1:, 0]
    at_least = others.mean(axis=0) - 2 * others.std(axis=0) / np.sqrt(len(others))
    next_cut = (t[0][:, None] > thresholds(df)).sum(axis=1)
    share = np.append(at_least, 0)[next_cut] / len(p) * (without != "check")
    return stats.false_discovery_control(np.maximum(p, share))


def any_signal(counts, df, alpha):
    """Step 7."""
    simes = (counts[:, 0] / stats.t.sf(thresholds(df), df)).max(axis=1)
    found = []
    for number, own in enumerate(counts):
        others = np.delete(counts, number, axis=0).sum(axis=0)
        found.append((own * (others <= alpha * (len(counts) - 1) * own)).max())
    by_simes, by_found = (stats.rankdata(-np.array(x), "max") for x in (simes, found))
    place = np.minimum(by_simes / 0.9, (by_found - 1) / 0.1)
    return np.mean(place <= place[0])


def decide(p, counts, maxima, t, passes, df, alpha, two_sided, without=None):
    """Steps 5 to 8: the q-values and the family-wise p-values. ``without`` leaves a part out."""
    by_width = pooled(counts, t, passes, df, alpha, two_sided, without)
    by_bh = alone(p, counts, t, df, without)
    candidates = [*([] if without == "alone" else [by_bh]), *by_width]
    q = max(candidates, key=lambda own: (own <= alpha).sum())
    spent = np.floor(alpha * len(counts)) / len(counts)
    by_remainder = 1 if without == "remainder" else spent + by_bh.min()
    q = np.maximum(q, min(any_signal(counts, df, alpha), by_remainder) * (without != "any signal"))
    fwe = (maxima[:, None] >= t[0] - 1e-9).mean(axis=0)
    return q if without == "keep" else np.minimum(q, np.maximum(fwe, q.min())), fwe
