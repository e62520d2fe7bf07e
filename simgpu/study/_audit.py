"""Checks made before a study does any work: of a user's code, and of what the folder holds."""

import dataclasses
import sys
from collections.abc import Sequence

import numpy as np

from simgpu._backend import HostArray
from simgpu._util.errors import warn
from simgpu._util.progress import progress_bar
from simgpu.study._blocks import Job, block_size, is_built_in, run_block
from simgpu.study._checkpoints import Checkpoints
from simgpu.study._fingerprint import Fingerprint
from simgpu.study._names import name_of
from simgpu.study._procedures import REVISIONS, method_of
from simgpu.study._workers import Workers

# So many replications are computed again for a check that is made on every run.
_SPOT_CHECK = 3


def code_of(job: Job) -> str:
    """A hash of the job's code; then, if that leaves nothing out, a hyphen and a seal."""
    code = Fingerprint((job.scenario, job.procedures))
    return f"{code}-{Fingerprint((code.order, REVISIONS))}" if code.is_whole else str(code)


def _differ(a: HostArray, b: HostArray) -> HostArray:
    """For each procedure, whether its values differ."""
    same = np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
    return np.asarray(~same.all(axis=(0, 2, 3)))


def check_rows_are_independent(job: Job, workers: Workers) -> None:
    """A replication's result must not depend on which others share its batch."""
    rows = range(_SPOT_CHECK)
    together = workers.call(run_block, job, rows)
    apart = np.concatenate([workers.call(run_block, job, part) for part in (rows[:1], rows[1:])])
    mixed = _differ(together, apart)
    # Code with randomness of its own differs anyway, and then this check cannot tell.
    if not mixed.any() or _differ(together, workers.call(run_block, job, rows)).any():
        return
    procedure = job.procedures[int(mixed.argmax())]
    suspects = [f"the procedure {name_of(procedure)}"] if callable(procedure) else []
    if not is_built_in(job.scenario) and (mixed.all() or not suspects):
        suspects.append(f"the scenario {name_of(job.scenario)}")
    raise ValueError(
        f"A replication's result depends on the others in its batch, so {' or '.join(suspects)} "
        "mixes rows. Arrays are (replications, m): work along axis=-1, as in "
        "scipy.stats.false_discovery_control(p2, axis=-1)."
    )


def _gives_saved_results(
    store: Checkpoints, number: int, job: Job, workers: Workers, progress: bool | None
) -> bool:
    """Code is held to every saved result, unless its fingerprint shows it to be unchanged."""
    stored_code, code = store.codes(name_of(job.scenario))
    is_unchanged = code == stored_code and "-" in code
    limit = _SPOT_CHECK if is_unchanged else sys.maxsize
    blocks = store.blocks(number, block_size(job.scenario), limit)
    check_all = job.has_ties or not is_built_in(job.scenario)
    suspects = [i for i, item in enumerate(job.procedures) if check_all or callable(item)]
    job = dataclasses.replace(job, procedures=tuple(job.procedures[i] for i in suspects))
    begun = ((block, workers.begin(run_block, job, block.replications)) for block in blocks)
    with progress_bar(len(store.saved_blocks(number)), "blocks checked", progress) as bar:
        for block, again in workers.kept_busy(begun):
            if _differ(again(), block.values[:, suspects]).any():
                return False
            bar.update()
    return True


def _count_saved(store: Checkpoints, number: int, job: Job) -> int:
    """The replications saved without a gap. Reading them all also finds any damage."""
    count = 0
    for _, start, values in store.blocks(number, block_size(job.scenario)):
        count += len(values) if start == count else 0
    return count


def _why_different(
    store: Checkpoints, doubted: dict[int, Job], workers: Workers, progress: bool | None
) -> str:
    """What sets the saved numbers apart from today's, unless that is an edit, which is refused."""
    for number, job in doubted.items():
        if _gives_saved_results(store, number, job, workers, progress):
            continue
        name = name_of(job.scenario)
        if job.built_in:
            return f"{name} was computed before the handling of tied p-values was corrected"
        problem = f"{name} no longer gives its saved results: your code has changed"
        before, now = (code.partition("-")[0] for code in store.codes(name))
        if store.corrected and before in ("", now):
            return f"{problem}, or calls a method that has since been corrected"
        raise ValueError(
            f"{problem}, or has randomness of its own. Nothing was changed. Use a new folder; "
            "simgpu.study.load gives this one's table."
        )
    return ""


def may_compute(
    store: Checkpoints,
    jobs: Sequence[Job],
    replications: int,
    workers: Workers,
    progress: bool | None,
) -> bool:
    """Whether there is work left that can join the saved numbers. If not, those are the answer."""
    if store.stored is None:
        return True
    counts = [_count_saved(store, number, job) for number, job in enumerate(jobs)]
    has_work = min(counts) < replications
    ties_matter = has_work and "ties" in store.corrected
    doubted = {i: x for i, x in enumerate(jobs) if not x.built_in or (ties_matter and x.has_ties)}
    reason = store.why_outdated([method_of(procedure) for procedure in jobs[0].procedures])
    reason = reason or _why_different(store, doubted, workers, progress)
    if not reason and has_work and doubted and store.left_out:
        reason = f"{store.folder} can be checked only with all the scenarios listed"
    if not reason:
        if store.stored.code and not has_work:
            store.claim()  # A harmless edit need not be checked in full again.
        return has_work
    # Only a study that ran to its end leaves a block part full.
    is_finished = len(set(counts)) == 1 and counts[0] % block_size(jobs[-1].scenario) > 0
    if store.added or (has_work and is_finished and not store.left_out):
        raise ValueError(
            f"{reason}, and old and new numbers must not be mixed. Nothing was changed. Use a new "
            f"folder; or ask for its saved scenarios and at most {max(counts):,} replications."
        )
    if not any(store.saved_blocks(number) for number in range(len(jobs))):
        raise ValueError(f"{reason}, and it holds none of these scenarios. Use a new folder.")
    short = ", which has fewer replications than were asked for" * has_work
    warn([f"{reason}. This is its saved table{short}; to redo it, use a new folder."], depth=2)
    return False
