"""The warning and the errors that are simgpu's own."""

import importlib
from types import ModuleType


class SimWarning(UserWarning):
    """The data give a reason to doubt the answer."""


class BackendError(RuntimeError):
    """The requested backend cannot run on this machine."""


class MissingPackageError(BackendError, ImportError):
    """An optional package is needed and is not installed."""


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
