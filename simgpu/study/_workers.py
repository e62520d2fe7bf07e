"""Where replications are computed, here or on a cluster, and in batches of what size."""

import itertools
from collections import deque
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from simgpu._backend import NUMPY, HostArray
from simgpu._util.threads import one_thread
from simgpu.study._blocks import MEASURES, Block, Job, block_size, rows_that_fit, run_block
from simgpu.study._checkpoints import Checkpoints

T = TypeVar("T")


def _on_one_thread(work: Callable[[], T]) -> T:
    with one_thread():  # A cluster already gives work to each of its threads.
        return work()


class Workers:
    """This process, or the workers of a Dask client."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def begin(self, function: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        """Return what waits for the result. Dropping that cancels the work."""
        work = partial(function, *arguments)
        if self._client is None:
            return work
        # As a partial, so that Dask does not take the arguments apart in search of tasks.
        future = self._client.submit(partial(_on_one_thread, work), pure=False)
        return lambda: future.result()

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.begin(function, *arguments)()

    def kept_busy(self, begun: Iterator[T]) -> Iterator[T]:
        """The same items, which a cluster begins a bounded number ahead of their use."""
        ahead = 1 if self._client is None else 4 * max(1, sum(self._client.nthreads().values()))
        waiting = deque(itertools.islice(begun, ahead))
        while waiting:
            yield waiting.popleft()
            waiting.extend(itertools.islice(begun, 1))


def results(
    jobs: Sequence[Job],
    replications: int,
    store: Checkpoints | None,
    workers: Workers,
    stopped: Container[int],
) -> Iterator[Block]:
    """Every block in order, loaded or else computed and saved, until its scenario is stopped."""

    def batches(scenario: int, job: Job) -> Iterator[tuple[Block, Callable[[], HostArray] | None]]:
        """What each batch has saved already, and what waits for the rest."""
        size, start = block_size(job.scenario), 0
        nothing = np.empty((0, len(job.procedures), len(job.alphas), len(MEASURES)))
        # A launch costs the same for few rows as for many, so a device takes all that it can hold.
        most = size if job.backend == NUMPY.name else workers.call(rows_that_fit, job)
        while start < replications and scenario not in stopped:
            saved = store.load(scenario, start // size) if store else None
            have = nothing if saved is None else saved[: replications - start]
            stop = start + size
            while len(have) < size and stop + size <= start + most and stop < replications:
                if store and stop // size in store.saved_blocks(scenario):
                    break
                stop += size
            missing = range(start + len(have), min(stop, replications))
            rest = workers.begin(run_block, job, missing) if missing else None
            yield Block(scenario, start, have), rest
            start = stop

    begun = itertools.chain.from_iterable(itertools.starmap(batches, enumerate(jobs)))
    for (scenario, start, values), rest in workers.kept_busy(begun):
        if scenario in stopped:
            continue
        size = block_size(jobs[scenario].scenario)
        values = np.concatenate([values, rest()]) if rest else values
        parts = {start + i: values[i : i + size] for i in range(0, len(values), size)}
        if rest and store:
            store.save(scenario, {first // size: part for first, part in parts.items()})
        yield from (Block(scenario, first, part) for first, part in parts.items())
