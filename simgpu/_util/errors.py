"""The warning and the errors that are simgpu's own."""

import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType


class SimWarning(UserWarning):
    """The data give a reason to doubt the answer.

    The same reasons are in the result's ``diagnostics``, or for a map in its summary.

    Examples
    --------
    >>> import warnings, simgpu
    >>> with warnings.catch_warnings(action="ignore", category=simgpu.SimWarning):
    ...     result = simgpu.sim_fdr([0.5] * 30, [0.01] * 30)
    >>> "filtered" in result.diagnostics
    True
    """


class BackendError(RuntimeError):
    """The requested backend cannot run on this machine.

    Examples
    --------
    >>> import simgpu
    >>> issubclass(simgpu.BackendError, RuntimeError)
    True
    """


class MissingPackageError(BackendError, ImportError):
    """An optional package is needed and is not installed."""


# Unlike the warnings module's filters, this belongs to one thread.
_silenced = ContextVar("silenced", default=False)


def warn(messages: Iterable[str], depth: int = 1) -> None:
    """One `SimWarning` for all the messages, if there are any, from so many calls further out."""
    text = "\n".join(messages)
    if text and not _silenced.get():
        warnings.warn(text, SimWarning, stacklevel=depth + 2)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep `warn` quiet in this thread, for a caller that reports the doubts in its own way."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def install_hint(extra: str) -> str:
    """The command that installs an extra. The package is installed by path."""
    return f'pip install ".[{extra}]" in a clone of simgpu'


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingPackageError(
            f"{module} is needed and cannot be imported ({error}). "
            f"Install the {extra} extra: {install_hint(extra)}."
        ) from error
