"""The labels of series, such as sites: which look alike, and which one a user means."""

import contextlib
import re
import unicodedata
from collections.abc import Collection, Hashable


def likeness(label: Hashable) -> str:
    """Give what labels share if they differ only in case, in spaces or by a final point."""
    return re.sub(r"[\s_]|\.$", "", unicodedata.normalize("NFKC", str(label)).casefold())


def label_for(given: Hashable, labels: Collection[Hashable]) -> Hashable:
    """Give the label that `given` stands for, as 1 does for a lone ``"01"``, or else `given`."""
    same = [label for label in labels if label == given]
    same = same or [label for label in labels if str(label) == str(given)]
    # Two texts are one label only if they are spelt the same: "1.10" is not "1.1".
    same = same or [
        label
        for label in labels
        if not (isinstance(label, str) and isinstance(given, str))
        and _number(label) == _number(given)
    ]
    return same[0] if len(same) == 1 else given


def _number(label: Hashable) -> float:
    with contextlib.suppress(ValueError):
        return float(str(label))
    return float("nan")
