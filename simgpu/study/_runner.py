"""`run`: plan the blocks, compute or load them in order, and summarise."""

import dataclasses
import itertools
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simgpu import _engines
from simgpu._backend import BACKENDS, NUMPY, HostArray, resolve
from simgpu._util import checks
from simgpu._util.files import PathLike
from simgpu.study import _checkpoints, _procedures, _tables
from simgpu.study._blocks import Job, block_size, generate, run_block
from simgpu.study._checkpoints import Checkpoints
from simgpu.study._maps import Balls
from simgpu.study._protocol import Sample, Scenario, description, name_of

if TYPE_CHECKING:
    import pandas as pd

MAX_REPLICATIONS = 10**9


class _Block(NamedTuple):
    scenario: int
    number: int
    start: int
    stop: int


def _named(kind: str, items: Any) -> dict[str, Any]:
    items = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    names = [name_of(item) for item in items]
    if not items:
        raise ValueError(f"There must be at least one {kind}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two {kind}s are named {repeated[0]!r}; give each its own name.")
    return dict(zip(names, items, strict=True))


def _check_scenario(scenario: Any, procedures: Iterable[Any]) -> None:
    if isinstance(scenario, type) or not (hasattr(scenario, "generate") and hasattr(scenario, "m")):
        raise ValueError(
            f"{scenario!r} is not a scenario. Pass one such as simgpu.study.Example1(), or an "
            "object with m and generate(draws)."
        )
    checks.whole_number("m", scenario.m, 1)
    if "map" in procedures and not isinstance(scenario, Balls):
        raise ValueError(f'The procedure "map" needs a Balls scenario, not {name_of(scenario)}.')


def _plan(jobs: Sequence[Job], replications: int) -> Iterator[_Block]:
    for i, job in enumerate(jobs):
        size = block_size(job.scenario)
        for start in range(0, replications, size):
            yield _Block(i, start // size, start, min(start + size, replications))


def _verify(store: Checkpoints, jobs: Sequence[Job], replications: int) -> None:
    """Find a damaged checkpoint, or a change in the user's code, before any work is done."""
    for block in _plan(jobs, replications):
        saved, job = store.load(block.scenario, block.number), jobs[block.scenario]
        if saved is not None and block.number == 0 and not job.built_in:
            again = run_block(job, 0, min(3, len(saved)))
            if not np.allclose(again, saved[: len(again)], rtol=1e-9, atol=0, equal_nan=True):
                raise ValueError(
                    f"{name_of(job.scenario)} no longer gives its saved results: your scenario or "
                    "procedure has changed, or has randomness of its own. Use a new folder."
                )


def _results(
    jobs: Sequence[Job], replications: int, store: Checkpoints | None, client: Any
) -> Iterator[tuple[_Block, HostArray]]:
    """Every block in order. A cluster is kept a bounded number of blocks ahead."""
    futures: deque[Any] = deque()

    def begin(block: _Block) -> Callable[[], HostArray]:
        saved = store.load(block.scenario, block.number) if store else None
        have, job = 0 if saved is None else len(saved), jobs[block.scenario]
        if saved is not None and have >= block.stop - block.start:
            return lambda: saved[: block.stop - block.start]
        compute = partial(run_block, job, block.start + have, block.stop)
        if client is not None:
            futures.append(client.submit(compute, pure=False))

        def finish() -> HostArray:
            values: HostArray = compute() if client is None else futures.popleft().result()
            values = values if saved is None else np.concatenate([saved, values])
            if store:
                store.save(block.scenario, block.number, values)
            return values

        return finish

    ahead = 1 if client is None else 4 * max(1, sum(client.nthreads().values()))
    started = ((block, begin(block)) for block in _plan(jobs, replications))
    waiting = deque(itertools.islice(started, ahead))
    try:
        while waiting:
            block, finish = waiting.popleft()
            yield block, finish()
            waiting.extend(itertools.islice(started, 1))
    finally:
        futures.clear()  # Dropping a future cancels it.


def _backend_name(backend: str | None, client: Any) -> str:
    """With a cluster it is the workers that need the device, and not this machine."""
    if client is None or backend is None:
        return resolve(backend).name
    checks.choice("backend", backend, BACKENDS)
    return str(client.submit(lambda: resolve(backend).name, pure=False).result())


def _progress(total: int, shown: bool | None) -> Any:
    from tqdm.auto import tqdm

    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=" replications", disable=not shown, leave=False)


def run(
    scenarios: Scenario | Sequence[Scenario],
    procedures: Any,
    replications: int = 500,
    alphas: float | Sequence[float] = (0.05,),
    seed: int = 0,
    backend: str | None = None,
    *,
    output: PathLike | None = None,
    client: Any = None,
    per_replication: bool = False,
    progress: bool | None = None,
    engine: str = "auto",
    max_memory: int | None = None,
) -> "pd.DataFrame":
    """Apply every procedure at every level to the same replications of every scenario.

    Parameters
    ----------
    scenarios : Scenario or list
        Such as `Example1`, or your own.
    procedures : list or dict
        Each is "guarded", "parametric", "nonparametric", "bh", "storey", "weighted_bh",
        "two_stage", "mean_filter" or "map"; a `Sim`; or a function of (p1, p2, alpha) that takes
        p-values shaped (replications, m) and returns the rejections. A dict gives them names.
    replications : int
    alphas : float or list
    seed : int
        On one backend it fixes the numbers, however the work is divided or interrupted.
    backend, engine, max_memory
        As in `simgpu.sim_fdr`.
    output : path, optional
        A folder for checkpoints. Run again to resume, or to add replications.
    client : dask.distributed.Client, optional
        Run the blocks on its workers.
    per_replication : bool
        Return a row for each replication in place of the summary.
    progress : bool, optional
        Show a bar. By default only on a terminal or in a notebook.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario, procedure and level: ``fdr``, ``power``, ``discoveries``,
        ``theta_mean``, ``theta_sd`` and ``pi0``, each with its Monte Carlo error in ``*_se``.

    Examples
    --------
    >>> from simgpu.study import Example1
    >>> table = run(Example1(m=2000), ["guarded", "bh"], replications=20)
    >>> bool(table["power"][0] > table["power"][1])
    True
    """
    named = _named("scenario", scenarios)
    by_name = (
        dict(procedures) if isinstance(procedures, Mapping) else _named("procedure", procedures)
    )
    chosen = tuple(map(_procedures.checked, by_name.values()))
    for scenario in named.values():
        _check_scenario(scenario, chosen)
    levels = tuple(checks.level("alpha", alpha) for alpha in np.ravel(alphas).tolist())
    if not chosen or not levels or len(set(levels)) < len(levels):
        raise ValueError("There must be a procedure and a level, and no level twice in alphas.")
    seed, replications = (
        checks.whole_number("seed", seed, 0),
        checks.whole_number("replications", replications, 1),
    )
    if replications > MAX_REPLICATIONS:
        raise ValueError(
            f"replications={replications:,} is too many; the limit is {MAX_REPLICATIONS:,}."
        )
    limit = None if max_memory is None else checks.whole_number("max_memory", max_memory, 1)

    where = _backend_name(backend, client)
    jobs = [
        Job(scenario, chosen, levels, seed, where, engine, limit) for scenario in named.values()
    ]
    work = replications * sum(
        job.scenario.m * job.directions + _engines.fitting_work() for job in jobs
    )
    _engines.check_engine(engine, where)
    if where == NUMPY.name:
        engine = _engines.choose(engine, NUMPY, work).name
    jobs = [dataclasses.replace(job, engine=engine) for job in jobs]
    design = {
        "seed": seed,
        "backend": where,
        "alphas": list(levels),
        "procedures": [[str(name), description(item)] for name, item in by_name.items()],
        "scenarios": [[name, description(item)] for name, item in named.items()],
    }

    totals, kept = [_tables.Totals() for _ in jobs], []
    with nullcontext() if output is None else _checkpoints.opened(output, design) as store:
        if store:
            _verify(store, jobs, replications)
        with _progress(replications * len(jobs), progress) as bar:
            for block, values in _results(jobs, replications, store, client):
                totals[block.scenario].add(values)
                if per_replication:
                    kept.append(values)
                bar.update(len(values))
    if per_replication:
        return _tables.each_replication(list(named), list(by_name), levels, replications, kept)
    return _tables.summary(named, list(by_name), levels, replications, totals)


def replicate(
    scenario: Scenario, replication: int, seed: int = 0, backend: str | None = None
) -> Sample:
    """The data of one replication of a study, counted from 0, as one-dimensional arrays.

    Examples
    --------
    >>> from simgpu.study import Example1
    >>> sample = replicate(Example1(m=100), 7)
    >>> sample.p2.shape, sample.scale
    ((100,), 'z')
    """
    _check_scenario(scenario, ())
    number, be = checks.whole_number("replication", replication, 0), resolve(backend)
    with be.scope():
        sample = generate(
            scenario, checks.whole_number("seed", seed, 0), range(number, number + 1), be
        )
        p1, p2, signal, near = (
            None if x is None else be.xp.reshape(x, (-1,))
            for x in (sample.p1, sample.p2, sample.signal, sample.near)
        )
    return Sample(p1, p2, signal, scale=sample.scale, near=near)
