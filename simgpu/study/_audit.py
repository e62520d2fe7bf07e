"""Checks made before a study does any work: of a user's code, and of what the folder holds."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from simgpu._backend import HostArray
from simgpu._util.errors import warn
from simgpu.study._blocks import Job, block_size, is_built_in
from simgpu.study._checkpoints import Checkpoints
from simgpu.study._fingerprint import fingerprint
from simgpu.study._names import name_of
from simgpu.study._procedures import REVISIONS, method_of

#: Computes the replications from one number up to another, here or on a cluster.
Compute = Callable[[Job, int, int], HostArray]

# So many replications are computed again for a check that is made on every run.
_SPOT_CHECK = 3


def code_of(job: Job) -> str:
    return fingerprint((job.scenario, job.procedures))


def _differ(a: HostArray, b: HostArray) -> HostArray:
    """For each procedure, whether its values differ."""
    same = np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
    return np.asarray(~same.all(axis=(0, 2, 3)))


def check_rows_are_independent(job: Job, compute: Compute) -> None:
    """A replication's result must not depend on which others share its batch."""
    together = compute(job, 0, _SPOT_CHECK)
    apart = np.concatenate([compute(job, 0, 1), compute(job, 1, _SPOT_CHECK)])
    mixed = _differ(together, apart)
    # Code with randomness of its own differs anyway, and then this check cannot tell.
    if not mixed.any() or _differ(together, compute(job, 0, _SPOT_CHECK)).any():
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


def _saved(store: Checkpoints, number: int, job: Job) -> Iterator[tuple[int, HostArray]]:
    """Each saved block with its first replication's number."""
    for block in store.saved_blocks(number):
        if (values := store.load(number, block)) is not None:
            yield block * block_size(job.scenario), values


def _count_saved(store: Checkpoints, number: int, job: Job) -> int:
    """The replications saved without a gap. Reading them all also finds any damage."""
    count = 0
    for start, values in _saved(store, number, job):
        count += len(values) if start == count else 0
    return count


def _gives_saved_results(store: Checkpoints, number: int, job: Job, compute: Compute) -> bool:
    """Changed code is held to every saved result; with no record of the code, to a whole block."""
    assert store.stored is not None
    stored_code = store.stored.code.get(name_of(job.scenario))
    is_unchanged = stored_code == code_of(job)
    for start, values in _saved(store, number, job):
        checked = values[:_SPOT_CHECK] if is_unchanged else values
        if _differ(compute(job, start, start + len(checked)), checked).any():
            return False
        if is_unchanged or stored_code is None:
            break
    return True


def check_folder(
    store: Checkpoints, jobs: Sequence[Job], replications: int, compute: Compute
) -> bool:
    """Whether there is work left. Refuses to mix saved numbers with those of other code."""
    if store.stored is None:
        return True
    n_saved = min(_count_saved(store, number, job) for number, job in enumerate(jobs))
    is_complete = n_saved >= replications
    corrected = [
        name for name, now in REVISIONS.items() if store.stored.revisions.get(name, 1) != now
    ]
    used = {method_of(procedure) for procedure in jobs[0].procedures}
    if outdated := " and ".join(repr(name) for name in corrected if name in used):
        origin = f"{store.folder} was computed before the method {outdated} was corrected"
        if not is_complete:
            ask = f"ask for its saved scenarios and at most {n_saved:,} replications"
            ask = ask if n_saved else "ask only for what it holds"
            raise ValueError(
                f"{origin}, and old and new numbers must not be mixed. Nothing was changed. Use a "
                f"new folder; or, for the saved table, {ask}."
            )
        warn([f"{origin}. This is its saved table; for today's method, use a new folder."], depth=2)
        return False
    for number, job in enumerate(jobs):
        if job.built_in or _gives_saved_results(store, number, job, compute):
            continue
        problem = f"{name_of(job.scenario)} no longer gives its saved results"
        if corrected and is_complete and name_of(job.scenario) not in store.stored.code:
            cause = "your code has changed, or calls a method that has since been corrected"
            warn(
                [f"{problem}: {cause}. This is the saved table; use a new folder to redo it."],
                depth=2,
            )
            return False
        raise ValueError(
            f"{problem}: your scenario or procedure has changed, or has randomness of its own. "
            "Nothing was changed. Use a new folder."
        )
    if store.stored.code and is_complete:
        store.claim()  # A harmless edit need not be checked in full again.
    return not is_complete
