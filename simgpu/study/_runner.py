"""`run`: plan the blocks, compute or load them in order, and summarise."""

import dataclasses
import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simgpu import _engines
from simgpu._backend import BACKENDS, NUMPY, BackendName, HostArray, resolve
from simgpu._engines import EngineName
from simgpu._util import checks
from simgpu._util.files import PathLike
from simgpu._util.progress import progress_bar
from simgpu.study import _audit, _checkpoints, _procedures, _tables
from simgpu.study._blocks import (
    Job,
    block_size,
    generate,
    is_built_in,
    run_block,
    run_block_on_worker,
)
from simgpu.study._checkpoints import Checkpoints
from simgpu.study._manifest import Manifest
from simgpu.study._maps import Balls
from simgpu.study._names import description, name_of
from simgpu.study._protocol import Sample, Scenario

if TYPE_CHECKING:
    import pandas as pd

MAX_REPLICATIONS = 10**8
MAX_SCENARIOS = 100_000

# A row of the table of replications takes about this many bytes while it is built.
_ROW_OF_TABLE = 200


class _Block(NamedTuple):
    scenario: int
    number: int
    start: int
    stop: int


def _named(kind: str, items: Any) -> dict[str, Any]:
    is_many = isinstance(items, Iterable) and not isinstance(items, str)
    items = list(itertools.islice(items, MAX_SCENARIOS + 1)) if is_many else [items]
    if not 1 <= len(items) <= MAX_SCENARIOS:
        raise ValueError(f"There must be at least one {kind}, and the limit is {MAX_SCENARIOS:,}.")
    names = [name_of(item) for item in items]
    (commonest, times), *_ = Counter(names).most_common(1)
    if times > 1:
        raise ValueError(f"Two {kind}s are named {commonest!r}; give each its own name.")
    return dict(zip(names, items, strict=True))


def _check_scenario(scenario: Any, procedures: Iterable[Any]) -> None:
    if isinstance(scenario, type) or not (hasattr(scenario, "generate") and hasattr(scenario, "m")):
        raise ValueError(
            f"{scenario!r} is not a scenario. Pass one such as simgpu.study.Example1(), or an "
            "object with m and generate(draws)."
        )
    checks.whole_number("m", scenario.m, 1)
    if "map" in procedures and is_built_in(scenario) and not isinstance(scenario, Balls):
        raise ValueError(f'The procedure "map" needs a Balls scenario, not {name_of(scenario)}.')


def _plan(jobs: Sequence[Job], replications: int) -> Iterator[_Block]:
    for i, job in enumerate(jobs):
        size = block_size(job.scenario)
        for start in range(0, replications, size):
            yield _Block(i, start // size, start, min(start + size, replications))


def _check_memory(jobs: Sequence[Job], table_rows: int, here: bool) -> None:
    """``here`` says that the replications are computed in this machine's memory."""
    capacity, longest = NUMPY.capacity(), max(jobs, key=lambda job: job.scenario.m)
    limit = f"and the limit is this machine's {capacity / 1e9:,.1f} GB"
    if here and longest.row_bytes > capacity:
        raise ValueError(
            f"m={longest.scenario.m:,} is too large: one replication needs about "
            f"{longest.row_bytes / 1e9:,.1f} GB, {limit}. Make m smaller."
        )
    if table_rows * _ROW_OF_TABLE > capacity:
        raise ValueError(
            f"A table of each replication would need about {table_rows * _ROW_OF_TABLE / 1e9:,.1f} "
            f"GB, {limit}. Ask for the summary, or for fewer replications."
        )


def _submit(client: Any, job: Job, start: int, stop: int) -> Any:
    # As a partial, so that Dask does not take the job apart in search of tasks.
    return client.submit(partial(run_block_on_worker, job, start, stop), pure=False)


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
        span = (block.start + have, block.stop)
        if client is not None:
            futures.append(_submit(client, job, *span))

        def finish() -> HostArray:
            values: HostArray = (
                run_block(job, *span) if client is None else futures.popleft().result()
            )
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
        return str(resolve(backend).name)
    checks.choice("backend", backend, BACKENDS)
    return str(client.submit(lambda: resolve(backend).name, pure=False).result())


def run(
    scenarios: Scenario | Sequence[Scenario],
    procedures: Any,
    replications: int = 500,
    alphas: float | Sequence[float] = (0.05,),
    seed: int = 0,
    backend: BackendName | None = None,
    *,
    output: PathLike | None = None,
    client: Any = None,
    per_replication: bool = False,
    progress: bool | None = None,
    engine: EngineName = "auto",
    max_memory: int | None = None,
) -> "pd.DataFrame":
    """Apply every procedure at every level to the same replications of every scenario.

    Parameters
    ----------
    scenarios : Scenario or list
        Such as `Example1`, or your own.
    procedures : list or dict
        Each is "guarded", "parametric", "nonparametric", "covariate" (with p1 as the covariate),
        "bh", "storey", "weighted_bh", "two_stage", "mean_filter" or "map"; a `Sim`; or a function
        of (p1, p2, alpha) that takes p-values shaped (replications, m), treats each row by itself
        and returns the rejections. A dict gives them names.
    replications : int
        How many times each scenario is drawn, up to 10⁸.
    alphas : float or list
        The levels.
    seed : int
        On one backend it fixes the numbers, however the work is divided or interrupted.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where to draw and compute.
    output : path, optional
        A folder for checkpoints. Run again to resume, or to add replications or scenarios.
    client : dask.distributed.Client, optional
        Run the blocks on its workers.
    per_replication : bool
        Return a row for each replication in place of the summary.
    progress : bool, optional
        Show a bar. By default only on a terminal or in a notebook.
    engine : {"auto", "array", "fused"}
        As in `simgpu.sim_fdr`.
    max_memory : int, optional
        Bytes of working memory.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario, procedure and level: ``fdr``, ``power``, ``discoveries``,
        ``theta_mean``, ``theta_sd`` and ``pi0``, each with its Monte Carlo error in ``*_se``.

    Examples
    --------
    >>> from simgpu import study
    >>> table = study.run(study.Example1(m=2000), ["guarded", "bh"], replications=20)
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
    _engines.check_engine(engine, where)
    jobs = [
        Job(
            scenario=scenario,
            procedures=chosen,
            alphas=levels,
            seed=seed,
            backend=where,
            engine=engine,
            max_memory=limit,
        )
        for scenario in named.values()
    ]
    table_rows = replications * len(jobs) * len(chosen) * len(levels) if per_replication else 0
    _check_memory(jobs, table_rows, here=client is None and where == NUMPY.name)
    if where == NUMPY.name:
        per_row = _engines.fitting_work() * len(jobs)
        per_row += jobs[0].directions * sum(job.scenario.m for job in jobs)
        chosen_engine = _engines.choose(engine, NUMPY, replications * per_row).name
        jobs = [dataclasses.replace(job, engine=chosen_engine) for job in jobs]

    def compute(job: Job, start: int, stop: int) -> HostArray:
        if client is None:
            return run_block(job, start, stop)
        return np.asarray(_submit(client, job, start, stop).result())

    own_code = [job for job in jobs if not job.built_in]
    folder: AbstractContextManager[Checkpoints | None] = nullcontext()
    if output is not None:
        design = {
            "seed": seed,
            "backend": where,
            "alphas": list(levels),
            "procedures": [[str(name), description(item)] for name, item in by_name.items()],
            "scenarios": [[name, description(item)] for name, item in named.items()],
        }
        code = {name_of(job.scenario): _audit.code_of(job) for job in own_code}
        manifest = Manifest(design=design, revisions=_procedures.REVISIONS, code=code)
        folder = _checkpoints.opened(output, manifest)

    totals, kept = [_tables.Totals() for _ in jobs], []
    with folder as store:
        has_work = store is None or _audit.check_folder(store, jobs, replications, compute)
        for job in own_code if has_work else ():
            _audit.check_rows_are_independent(job, compute)
        with progress_bar(replications * len(jobs), "replications", progress) as bar:
            for block, values in _results(jobs, replications, store, client):
                totals[block.scenario].add(values)
                if per_replication:
                    kept.append(values)
                bar.update(len(values))
    if per_replication:
        return _tables.each_replication(list(named), list(by_name), levels, replications, kept)
    return _tables.summary(named, list(by_name), levels, replications, totals)


def replicate(
    scenario: Scenario, replication: int, seed: int = 0, backend: BackendName | None = None
) -> Sample:
    """Draw the data of one replication of a study.

    Parameters
    ----------
    scenario : Scenario
        Such as `Example1`, or your own.
    replication : int
        Its number, counted from 0.
    seed : int
        The study's seed.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        The study's backend. Each has its own random streams.

    Returns
    -------
    Sample
        Its arrays are one-dimensional.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.Example1(m=100), 7)
    >>> sample.p2.shape, sample.scale
    ((100,), 'z')
    """
    _check_scenario(scenario, ())
    number, be = checks.whole_number("replication", replication, 0), resolve(backend)
    with be.scope():
        rows = range(number, number + 1)
        sample = generate(
            scenario, checks.whole_number("seed", seed, 0), rows, _engines.ArrayEngine(be)
        )
        flat = {
            name: be.xp.reshape(x, (-1,))
            for name in ("p1", "p2", "signal", "near")
            if (x := getattr(sample, name)) is not None
        }
        volume = None if sample.volume is None else sample.volume[0, ...]
    return dataclasses.replace(sample, volume=volume, **flat)
