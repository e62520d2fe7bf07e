"""What the results of `sim_fdr` and `covariate_fdr` share."""

from abc import ABC, abstractmethod
from typing import Any

from simgpu._api.layout import Layout
from simgpu._api.summary import Report
from simgpu._backend import Array, Backend


class Result(ABC):
    """Hands out copies, in the caller's shape, so that editing one cannot change the result."""

    def __init__(self, be: Backend, layout: Layout) -> None:
        self._be, self._layout = be, layout

    @abstractmethod
    def _report(self) -> Report: ...

    @abstractmethod
    def to_numpy(self) -> "Result": ...

    def _per_hypothesis(self, x: Array) -> Array:
        with self._be.scope():
            return self._be.copy(self._layout.per_hypothesis(x, self._be))

    def _per_problem(self, x: Array, *, whole: bool = False) -> Array:
        be = self._be
        with be.scope():
            return self._layout.per_row(be.xp.astype(x, be.xp.int64) if whole else x, be)

    def _frame(self, **columns: Array) -> Any:
        with self._be.scope():
            return self._layout.frame({name: self._be.to_host(x) for name, x in columns.items()})

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def __getstate__(self) -> object:
        """A pickle or a deep copy is on the host, so that it opens on a machine with no GPU."""
        return vars(self.to_numpy())


def report_of(result: Result) -> Report:
    return result._report()
