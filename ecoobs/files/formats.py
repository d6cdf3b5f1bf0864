"""The formats of model files. A file is written in the earliest that can hold it.

To let files hold something new, give the latest format a test for it or, once that format has been
released, add the next.
"""

from collections.abc import Callable, Iterator
from typing import Any

from ecoobs.graph.frontend import equations

Table = dict[str, Any]


def _has_lags(*sections: Table) -> bool:
    texts = (text for section in sections for text in section.values())
    return any(equations.parse(text).keys(equations.Lag) for text in texts)


def _has_new_noise(table: Table) -> bool:
    """Tell whether a level is anything but a number, or numbers by name."""
    levels = [level for key, level in table.get("noise", {}).items() if key != "scale"]
    entries = (
        e for level in levels for e in (level.values() if isinstance(level, dict) else [level])
    )
    return not all(isinstance(entry, float) for entry in entries)


# For each format after the first, tests of a model's table for what it added.
_ADDED: dict[int, list[Callable[[Table], Any]]] = {
    2: [
        lambda table: _has_lags(table["equations"]),
        _has_new_noise,
        lambda table: "priors" in table,
        lambda table: "pulse" in table,
        lambda table: table.get("discretize", {}).get("method") == "exact",
        lambda table: table.get("disturb", {}).keys() & table.get("inputs", {}).keys(),
    ],
    3: [
        lambda table: _has_lags(table.get("observe", {}), table.get("measurements", {})),
        lambda table: _has_lags(*(pulse["changes"] for pulse in table.get("pulse", []))),
        lambda table: any(c.get("effect") == "logit" for c in table.get("disturb", {}).values()),
    ],
}
FORMATS = (1, *_ADDED)


def format_of(table: Table) -> int:
    """Give the earliest format that can hold a model's table."""
    models = list(_models(table))
    used = (k for k, tests in _ADDED.items() if any(test(m) for test in tests for m in models))
    return max(used, default=1)


def _models(table: Table) -> Iterator[Table]:
    """Give a model's table, and those of the models that drive its changes."""
    yield table
    for change in table.get("disturb", {}).values():
        if "equations" in change.get("system", {}):
            yield from _models(change["system"])
