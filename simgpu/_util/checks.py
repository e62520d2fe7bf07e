"""Checks of single options. Each names the option and its value."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np


def choice(name: str, value: Any, options: Sequence[Any]) -> None:
    if not isinstance(value, str | int) or value not in options:
        raise ValueError(
            f"{name}={value!r} is unknown; use one of {', '.join(map(repr, options))}."
        )


def number(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be one number, not {value!r}.")
    if isinstance(value, int) and abs(value) > 10**300:
        raise ValueError(f"{name} is too large; it must have fewer than 300 digits.")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (number(name, value) >= least and float(value).is_integer()):
        raise ValueError(f"{name}={value!r} must be a whole number from {least} up.")
    if value > most:
        raise ValueError(f"{name}={int(value):,} is too large; the limit is {most:,}.")
    return int(value)


def level(name: str, value: Any) -> float:
    alpha = number(name, value)
    if not 0 < alpha < 1:
        hint = f" For {alpha:g}%, pass {alpha / 100:g}." if 1 <= alpha < 100 else ""
        raise ValueError(f"{name}={value!r} must lie strictly between 0 and 1.{hint}")
    return alpha


def fraction(name: str, value: Any) -> float:
    if not 0 <= number(name, value) < 1:
        raise ValueError(f"{name}={value!r} must be at least 0 and below 1.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not 0 < number(name, value) < math.inf:
        raise ValueError(f"{name}={value!r} must be a positive number.")
    return float(value)


def correlation(name: str, value: Any) -> float:
    if not -1 < number(name, value) < 1:
        raise ValueError(f"{name}={value!r} must lie strictly between -1 and 1.")
    return float(value)
