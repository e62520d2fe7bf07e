"""What a scenario is, and what it makes."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, Protocol

from simgpu._backend import Array
from simgpu._method.scales import Scale
from simgpu.study._draws import Draws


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
    volume: Array | None = None
    tail: Literal["two", "positive"] = "two"


class Scenario(Protocol):
    """Anything with a number of hypotheses `m` and `generate`. It may also have a `name`."""

    @property
    def m(self) -> int: ...

    def generate(self, draws: Draws) -> Sample:
        """One replication for each row of `draws`, using no other source of randomness."""
