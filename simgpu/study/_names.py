"""How scenarios and procedures are named."""

import dataclasses
import functools
import numbers
import re
from typing import Any

from simgpu.study._fingerprint import Fingerprint

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def plain(value: Any) -> Any:
    """Numbers and nested lists in one spelling, so that [2, 2.0] and (2.0, 2) are one design."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(float(value)) if float(value).is_integer() else float(value)
    return value


def _spelling(value: Any) -> str:
    """The value's repr, with a hash of its content in place of what changes from run to run."""
    if isinstance(value, set | frozenset) and any(isinstance(item, str) for item in value):
        return "{" + ", ".join(sorted(map(repr, value))) + "}"
    text, addresses = _ADDRESS.subn("", repr(value))
    return f"{text}#{Fingerprint(value, with_code=False)!s:.8}" if addresses else text


def without_identities(text: str) -> str:
    """A description as format 1 stored it, with addresses, and ours, with hashes, made alike."""
    return re.sub(r"#[0-9a-f]{8}\b", "", _ADDRESS.sub("", text))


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
    spelt = [
        f"{k}={description(v) if callable(v) else _spelling(plain(v))}" for k, v in given.items()
    ]
    return f"{kind}({', '.join(spelt)})"


def name_of(item: Any) -> str:
    return str(getattr(item, "name", None) or description(item))
