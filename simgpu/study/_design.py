"""Design files. docs/studies.md describes the format."""

import dataclasses
import difflib
import itertools
import math
import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from simgpu._util import checks
from simgpu._util.files import PathLike
from simgpu.study._maps import Balls
from simgpu.study._procedures import Sim
from simgpu.study._runner import MAX_SCENARIOS
from simgpu.study._scenarios import Example1, Example2, Example3, Example4, RankedTable

VERSION = 1
_MAX_BYTES = 2**26

_TYPES: dict[str, Any] = {
    "example1": Example1,
    "example2": Example2,
    "example3": Example3,
    "example4": Example4,
    "ranked_table": RankedTable,
    "balls": Balls,
}
_OPTIONS = ("replications", "precision", "baseline", "alphas", "seed", "backend")
_KEYS = ("version", "scenarios", "procedures", *_OPTIONS)


def _only(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of keys, not {table!r}.")
    for key in table:
        if key not in known:
            if key in _KEYS and known is not _KEYS:
                raise ValueError(
                    f"The key {key!r} is in {where}, and belongs to the whole design. Move it to "
                    "the top of the file, above the first [[scenarios]]."
                )
            close = difflib.get_close_matches(key, known, 1)
            mend = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            raise ValueError(f"Unknown key {key!r} in {where}. {mend}")
    return dict(table)


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _scenarios(table: Any, where: str, room: int) -> list[Any]:
    every = dict.fromkeys(name for kind in _TYPES.values() for name in _fields(kind))
    checks.choice("type", _only(table, ["type", "vary", *every], where).get("type"), tuple(_TYPES))
    kind = _TYPES[table["type"]]
    fixed = _only(table, ["type", "vary", *_fields(kind)], where)
    del fixed["type"]
    vary = _only(fixed.pop("vary", {}), _fields(kind), f"vary of {where}")
    for key, values in vary.items():
        if key in fixed or not isinstance(values, list) or not values:
            raise ValueError(
                f"vary.{key} in {where} must be a list of values, and {key} not set beside it."
            )
    checks.whole_number(f"In {where}, combinations", math.prod(map(len, vary.values())), 1, room)
    scenarios = []
    for values in itertools.product(*vary.values()):
        own = dict(zip(vary, values, strict=True))
        if own and "name" in fixed:
            own["name"] = " ".join([str(fixed["name"]), *(f"{k}={v}" for k, v in own.items())])
        try:
            scenarios.append(kind(**fixed | own))
        except ValueError as error:
            raise ValueError(f"In {where}, {error}") from error
    return scenarios


def _arguments(design: dict[str, Any]) -> dict[str, Any]:
    version = design.get("version", VERSION)
    if not isinstance(version, int | float):
        raise ValueError(f"version={version!r} must be a number, with no quotes.")
    if version != VERSION:
        raise ValueError(f"It has version {version!r} and this simgpu reads {VERSION}; upgrade.")
    design = _only(design, _KEYS, "the design")
    design.pop("version", None)
    for key in ("scenarios", "procedures"):
        if not isinstance(design.get(key), list):
            raise ValueError(f"It needs a list of {key}: [[scenarios]], and procedures = [...].")
    scenarios: list[Any] = []
    for i, table in enumerate(design["scenarios"], 1):
        scenarios += _scenarios(table, f"scenario {i}", MAX_SCENARIOS - len(scenarios))
    design["scenarios"] = scenarios
    design["procedures"] = [
        item if isinstance(item, str) else Sim(**_only(item, _fields(Sim), f"procedure {i}"))
        for i, item in enumerate(design["procedures"], 1)
    ]
    return design


def load(path: PathLike) -> dict[str, Any]:
    """The keyword arguments of `simgpu.study.run` that a design file stands for."""
    if os.path.getsize(path) > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a design; the limit is {_MAX_BYTES:,} bytes.")
    try:
        return _arguments(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text, which TOML must be; save it so.") from error
    except RecursionError:
        raise ValueError(f"{path} nests its lists or tables too deeply; flatten them.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
