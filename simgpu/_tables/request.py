"""What the user says that a table means."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from simgpu._method.scales import SCALES
from simgpu._util import checks

TableMethod = Literal["covariate", "guarded", "parametric", "nonparametric"]
TableTail = Literal["positive", "negative", "two"]


class Condition(NamedTuple):
    column: str
    value: str
    is_equal: bool = True

    @classmethod
    def parse(cls, text: str) -> "Condition":
        column, equals, value = text.partition("=")
        if not equals or not column.rstrip("!"):
            raise ValueError(f"--where {text} must be COLUMN=VALUE or COLUMN!=VALUE.")
        return cls(
            column.removesuffix("!").strip(),
            value.removeprefix("=").strip(),
            not column.endswith("!"),
        )


@dataclass(frozen=True, kw_only=True)
class Request:
    """The fields are the arguments of `simgpu.analyse_table`, and the flags of ``simgpu table``."""

    p2: str
    p1: str | None
    covariates: tuple[str, ...]
    alpha: float
    method: Any
    scale: Any
    p1_scale: Any
    tail: Any
    promising: str | None
    by: tuple[str, ...]
    where: tuple[Condition, ...]
    n_tests: int | None
    #: The ids' column in the table and in the joined one, if there is one.
    on: tuple[str, str] | None
    bounds: bool
    decimal: str | None
    backend: Any

    def __post_init__(self) -> None:
        if self.method is None:
            object.__setattr__(self, "method", "covariate" if self.covariates else "guarded")
        checks.choice("method", self.method, get_args(TableMethod))
        checks.level("alpha", self.alpha)
        checks.choice("scale", self.scale, SCALES)
        checks.choice("p1_scale", self.p1_scale or self.scale, SCALES)
        checks.choice("tail", self.tail or "positive", get_args(TableTail))
        checks.choice("promising", self.promising or "large", ("large", "small"))
        checks.choice("decimal", self.decimal or ".", (".", ","))
        if self.n_tests is not None:
            checks.whole_number("n_tests", self.n_tests, 1)
        self._check_together()

    def _check_together(self) -> None:
        if self.covariates and self.p1 is not None:
            raise ValueError("Give --p1 or --covariate, and not both.")
        if not self.priors and self.n_tests is None:
            raise ValueError("Give the prior, as --p1 COLUMN or --covariate COLUMN.")
        if self.promising and not self.covariates:
            raise ValueError(
                "--promising applies to --covariate; a small --p1 is always promising."
            )
        if self.p1_scale and self.p1 is None:
            raise ValueError("--p1-scale applies to --p1; a covariate has no scale.")
        if self.tail and self.scale != "z":
            raise ValueError("--tail applies to signed z-values; pass --scale z too.")
        if len(self.covariates) > 1 and self.method != "covariate":
            raise ValueError(
                f"--method {self.method} takes one covariate; leave it out for several."
            )

    @property
    def priors(self) -> tuple[str, ...]:
        return self.covariates if self.p1 is None else (self.p1,)

    @property
    def columns(self) -> list[str]:
        """Those of the main table, the primary one first."""
        priors = self.priors if self.on is None else self.on[:1]
        return list(dict.fromkeys([self.p2, *priors, *self.by, *(x.column for x in self.where)]))

    @property
    def joined_columns(self) -> list[str]:
        return [] if self.on is None else list(dict.fromkeys([*self.priors, self.on[1]]))
