"""A model with its noise and its times, as plain data, and the same in the package's terms."""

from dataclasses import MISSING, dataclass, field, fields, replace

import numpy as np
import pandas as pd

import ecoobs as eo


@dataclass
class Case:
    """Every case has a population A. One that the grammar made has a parameter a too."""

    equations: dict
    times: list
    initial: dict
    initial_sd: dict
    process: dict  # a number or text for each population
    dt: float = 0
    scale: str = "log"
    params: dict = field(default_factory=dict)
    limits: dict = field(default_factory=dict)  # of the parameters; the reference ignores them
    inputs: dict = field(default_factory=dict)  # each input's value at each time
    columns: dict = field(default_factory=dict)  # the same for what the noise reads
    pulses: list = field(default_factory=list)  # the arguments of Model.pulse
    exosystem: dict | None = None  # on the parameter a
    correlation: float = 0  # of the process noise
    outputs: dict = field(default_factory=lambda: {"y": "A"})
    error: str = "on the scale"  # or the name of a counting error
    error_level: float | str = 0.2
    below: float = 0  # the detection limit
    ahead: int = 2  # how many of the last times are a forecast's
    gaps: list = field(default_factory=list)  # the rows that have no count
    decimals: int | None = None  # to which the times are rounded for the package
    linear: bool = False  # and Gaussian, on the scale
    longest_lag: float = 0
    step: float = 1 / 16  # of the reference, in a flow
    memory: float = np.inf  # after this time the flow has forgotten its state
    seed: int = 0
    features: tuple = ()

    def __repr__(self):
        def usual(f):
            return f.default if f.default_factory is MISSING else f.default_factory()

        given = [f.name for f in fields(self) if getattr(self, f.name) != usual(f)]
        return "Case(\n" + "".join(f"    {n}={getattr(self, n)!r},\n" for n in given) + ")"

    @property
    def origin(self):
        """The last row of the table of counts."""
        return len(self.times) - self.ahead - 1

    @property
    def timepts(self):
        times = np.array(self.times, float)
        return times if self.decimals is None else times.round(self.decimals)

    def at_rows(self, rows, **changes):
        def pick(series):
            return {name: [values[k] for k in rows] for name, values in series.items()}

        times = [self.times[k] for k in rows]
        picked = dict(times=times, inputs=pick(self.inputs), columns=pick(self.columns), gaps=[])
        return replace(self, **picked | changes)

    def distinct(self):
        """The same case with one row for each time."""
        return self.at_rows(np.unique(self.times, return_index=True)[1])

    def model(self):
        model = eo.Model.from_equations(
            self.equations, self.params, inputs=list(self.inputs), dt=self.dt, limits=self.limits
        )
        for pulse in self.pulses:
            model = model.pulse(**pulse)
        if self.exosystem:
            options = dict(self.exosystem)
            model = model.disturb(a=getattr(eo, options.pop("kind"))(**options))
        return model.observe(**self.outputs)

    def noise(self, fixed=False):
        """With `fixed` the levels are text, which `infer` takes as known."""

        def level(value):
            return str(value) if fixed and value else value

        process = {name: level(value) for name, value in self.process.items()}
        if self.correlation:
            sd = np.array(list(self.process.values()))
            process = np.outer(sd, sd) * np.where(np.eye(len(sd)), 1, self.correlation)
        error = level(self.error_level)
        if self.error == "Poisson":
            error = eo.Poisson()
        elif self.error != "on the scale":
            error = getattr(eo, self.error)(error, **({"below": self.below} if self.below else {}))
        return eo.Noise(process, error, self.scale)

    def series(self, rows=slice(None), columns=True):
        """The `inputs=` for those rows."""
        series = self.inputs | (self.columns if columns else {})
        return {name: values[rows] for name, values in series.items()} or None

    def table(self, counts):
        """The table of counts, from {(output, row): count}."""
        rows = range(self.origin + 1)
        data = {name: [counts.get((name, k), np.nan) for k in rows] for name in self.outputs}
        index = self.timepts[: len(rows)]
        return pd.DataFrame(data | (self.series(slice(len(rows))) or {}), index=index)
