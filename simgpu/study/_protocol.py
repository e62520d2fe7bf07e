"""What a scenario is, and how scenarios and procedures are named."""

import dataclasses
import functools
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

from simgpu._backend import Array
from simgpu._backend.random import Draws
from simgpu._method.scales import Scale


@dataclass(frozen=True, eq=False)
class Sample:
    """A batch of replications. `p1` and `p2` are (replications, m), on `scale` as in `sim_fdr`.

    `signal` is true for the non-nulls, and may be one row for all. `near`, if given, marks the
    hypotheses whose discovery is not counted as false in the column ``fdr_near``.
    """

    p1: Array
    p2: Array
    signal: Array
    _: KW_ONLY
    scale: Scale = "p"
    near: Array | None = None


class Scenario(Protocol):
    """Anything with a number of hypotheses `m` and `generate`. It may also have a `name`."""

    @property
    def m(self) -> int: ...

    def generate(self, draws: Draws) -> Sample:
        """One replication for each row of `draws`, using no other source of randomness."""


def plain(value: Any) -> Any:
    """Numbers and nested lists in one spelling, so that [2, 2.0] and (2.0, 2) are one design."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(float(value)) if float(value).is_integer() else float(value)
    return value


def description(item: Any) -> str:
    """The class or function, with the fields that are not at their defaults.

    Checkpoints store this, and it seeds a scenario's stream: it must not change between releases.
    """
    if isinstance(item, functools.partial):
        kind, given = description(item.func), item.keywords
    elif dataclasses.is_dataclass(item) and not isinstance(item, type):
        values = {
            f.name: (plain(getattr(item, f.name)), plain(f.default))
            for f in dataclasses.fields(item)
        }
        kind = type(item).__name__
        given = {
            k: value for k, (value, default) in values.items() if value != default and k != "name"
        }
    else:
        return item if isinstance(item, str) else getattr(item, "__name__", type(item).__name__)
    spelt = [f"{k}={description(v) if callable(v) else repr(plain(v))}" for k, v in given.items()]
    return f"{kind}({', '.join(spelt)})"


def name_of(item: Any) -> str:
    return str(getattr(item, "name", None) or description(item))
