"""Checks on what users pass in: numbers, names, vectors and times."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, listing, plural, require_known, unknown

Vector: TypeAlias = ArrayLike | Mapping[str, float]

HAT = "_hat"


def array(value: Any, what: str, gaps: bool = False) -> np.ndarray:
    """Convert to a new array of finite, real numbers. With `gaps`, NaN is allowed too."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or (given is not value and np.ma.is_masked(value)):
            raise TypeError
        result = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ArgumentError(f"{what} must hold real numbers, not {_brief(value)}.") from None
    if (faulty := np.isinf(result) if gaps else ~np.isfinite(result)).any():
        where = np.argwhere(faulty)[0].tolist()
        place = f" at position {', '.join(map(str, where))}" if where else ""
        raise ArgumentError(f"{what} must be finite, but is {given[tuple(where)]}{place}.")
    return result


def number(value: Any, what: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Convert to one finite number from `low` to `high`."""
    if type(value) in (float, int, np.float64) and abs(value) < 1e300 and low <= value <= high:
        return float(value)
    result = array(value, what)
    if result.ndim:
        raise ArgumentError(f"{what} must be one number, not {_brief(value)}.")
    if not low <= result <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ArgumentError(f"{what} must be {span}, not {result:g}.")
    return float(result)


def positive(value: Any, what: str) -> float:
    """Convert to one finite number above zero."""
    result = number(value, what)
    if result <= 0:
        raise ArgumentError(f"{what} must be positive, not {result:g}.")
    return result


def whole(value: Any, what: str, low: int = 1) -> int:
    """Convert to a whole number of at least `low`."""
    result = number(value, what, low)
    if not result.is_integer():
        raise ArgumentError(f"{what} must be a whole number, not {result:g}.")
    return int(result)


def choice(value: Any, what: str, options: Collection[str]) -> str:
    """Refuse anything but one of the options."""
    require_known(what, [value], options)
    return value


def names(value: Any, what: str) -> list[str]:
    """Convert a name, or several, to a list of distinct names."""
    if isinstance(value, set | frozenset):
        raise ArgumentError(f"Give {what} as a list: a set has no order.")
    single = isinstance(value, str) or not isinstance(value, Iterable)
    result = [value] if single else list(value)
    for name in result:
        if not isinstance(name, str) or not name.strip():
            raise ArgumentError(f"{what} must be names in quotes, not {_brief(name)}.")
    if twice := [name for name, count in Counter(result).items() if count > 1]:
        raise ArgumentError(f"{twice[0]!r} appears twice among {what}: give each its own name.")
    return [str(name) for name in result]


def signal_names(value: Any, what: str) -> list[str]:
    """Convert to a list of names that python-control accepts for signals."""
    result = names(value, what)
    for name in result:
        if "." in name:
            better = "_".join(name.replace(".", " ").split())
            raise ArgumentError(
                f"The name {name!r} has a '.', which python-control reserves for "
                f"'system.signal'. Call it {better!r}."
            )
        if "`" in name:
            raise ArgumentError(f"Leave the ` out of the name {name!r}: only equations need it.")
    return result


def is_named(value: Any) -> bool:
    """Tell a mapping, or a pandas Series with named entries, from a plain sequence."""
    if isinstance(value, Mapping):
        return True
    return hasattr(value, "keys") and any(isinstance(key, str) for key in value.keys())  # noqa: SIM118


def named(value: Any, what: str) -> dict[str, Any]:
    """Convert a mapping from names to values, or None, to a dict."""
    if value is not None and not is_named(value):
        raise ArgumentError(f"Give {what} as a dict of names and values, not {_brief(value)}.")
    return {} if value is None else dict(value.items())


def by_label(value: Any, labels: Sequence[str], what: str) -> dict[str, Any]:
    """Key a mapping by the labels that its names stand for: ``hare`` serves for ``hare_hat``."""
    result, known = {}, set(labels)
    for name, entry in value.items():
        label = name if name in known else f"{name}{HAT}"
        if label not in known:
            raise unknown("name", name, labels, f" in {what}")
        if label in result:
            raise ArgumentError(f"{what} gives {label} twice.")
        result[label] = entry
    return result


def vector(
    value: Any, labels: Sequence[str], what: str, defaults: Mapping[str, float] | None = None
) -> np.ndarray:
    """Convert a sequence, or a mapping that may leave out the `defaults`, to one value a label."""
    if is_named(value):
        given = {**(defaults or {}), **by_label(value, labels, what)}
        if missing := [label for label in labels if label not in given]:
            raise ArgumentError(f"{what} gives no value for {listing(missing)}.")
        return np.array([number(given[label], f"{label} in {what}") for label in labels])
    result = array(value, what).reshape(-1)
    if result.size != len(labels):
        raise ArgumentError(
            f"{what} has {plural(result.size, 'value')}, but needs {len(labels)}: "
            f"for {listing(labels)}."
        )
    return result


def increasing(value: Any, what: str) -> np.ndarray:
    """Convert to a strictly increasing sequence of times."""
    result = array(value, what)
    if result.ndim != 1 or not result.size:
        raise ArgumentError(f"{what} must be a sequence of times, such as numpy.arange(0, 51).")
    if (stalls := result[1:] <= result[:-1]).any():
        i = stalls.argmax()
        raise ArgumentError(f"{what} must increase, but {result[i + 1]:g} follows {result[i]:g}.")
    return result


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def of_point(value: Any) -> Any:
    """Give an equilibrium's states by name, and anything else as it is."""
    if hasattr(value, "stability"):
        return dict(zip(value.state_labels, value.states, strict=True))
    return value
