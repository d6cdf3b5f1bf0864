"""What results share: they print as a short report."""

from collections.abc import Iterable, Sequence

import numpy as np

from ecoobs.errors import listing

BAND = np.array([0.5, 0.025, 0.975])  # the chances of the median, and of a band's two ends


class Report:
    """A result that shows its report at the prompt too."""

    def __repr__(self) -> str:
        return self.__str__()

    def __str__(self) -> str:
        raise NotImplementedError


def table(rows: Sequence[Sequence[object]], most: int = 20) -> str:
    """Lay rows out in indented columns, the first aligned left and the others right."""
    cells = [[f"{c:.5g}" if isinstance(c, float) else str(c) for c in row] for row in rows[:most]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]
    if len(rows) > most:
        lines.append(f"  and {len(rows) - most} more")
    return "\n".join(lines)


def modes(values: Iterable[complex]) -> str:
    """Write the eigenvalues of a real matrix, each complex pair once."""
    return listing(
        f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real + 0.0:.4g}"
        for v in values
        if v.imag >= 0
    )


def point(names: Iterable[str], values: Iterable[float]) -> str:
    """Write a state vector on one line."""
    return listing(f"{name} = {value:.5g}" for name, value in zip(names, values, strict=True))
