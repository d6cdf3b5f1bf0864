"""Reading what is believed of parameters before any count."""

import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy import stats

from ecoobs.errors import ArgumentError, quiet, require_known
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.support import arguments
from ecoobs.systems.stochastic.distributions import (
    END,
    NO_LIMITS,
    ContinuousPrior,
    DiscretePrior,
    LogitNormalPrior,
    NormalPrior,
    Prior,
    SciPyDistribution,
    UniformPrior,
)

WIDE = "wide"
_INVERSES = ("ppf", "isf"), ("icdf", "iccdf")  # of SciPy's classic distributions, and its new ones
_COMPARISONS = {ca.OP_ADD, ca.OP_SUB, ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX}


def read_priors(
    model: Any,
    params: Any,
    span: float | None = None,
    influential_size: Callable[[str], float] | None = None,
) -> dict[str, Prior]:
    """Read ``params=``: names, or for each name "wide", a 95 % range or a SciPy distribution.

    A wide prior is log-normal with sd 1 about a positive value. About any other value it is
    normal, with the value's size as its sd or, at zero, five times the `influential_size`. A
    parameter that is a time has a quarter of the `span` of the times as its sd.
    """
    return {
        name: _wide(model, name, span, influential_size)
        if _is_wide(given)
        else _read(model, name, given)
        for name, given in _entries(model, params).items()
    }


def draw(priors: Mapping[str, Prior], count: int, random: np.random.Generator) -> dict[str, Any]:
    """Draw `count` values of each parameter."""
    return {name: prior.values(random.standard_normal(count)) for name, prior in priors.items()}


def as_data(model: Any, priors: Any) -> dict[str, Any]:
    """Check priors, and give each as plain data that `read_priors` takes.

    That is "wide", ``(low, high)``, or a dict such as ``{"distribution": "gamma", "a": 2.0}``.
    """
    found: dict[str, Any] = {}
    for name, given in _entries(model, priors).items():
        if _is_wide(given):
            found[name] = WIDE
            continue
        _read(model, name, given)
        if (distribution := _distribution(name, given)) is None:
            found[name] = tuple(map(float, given))
            continue
        family: Any = getattr(distribution, "dist", None)
        if type(getattr(stats, getattr(family, "name", ""), stats)) is not type(family):
            raise ArgumentError(
                f"A model can carry only SciPy's named distributions, such as stats.gamma(2), and "
                f"the prior of {name} is not one. Give it in params= instead."
            )
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        values = dict(zip(keys, distribution.args, strict=False)) | distribution.kwds
        found[name] = {"distribution": family.name} | {k: float(v) for k, v in values.items()}
    return found


def _entries(model: Any, params: Any) -> dict[str, Any]:
    if not arguments.is_named(params):
        params = dict.fromkeys(arguments.names(params, "params"), WIDE)
    require_known("parameter", params.keys(), model._scalars)
    return dict(params.items())


def _is_wide(given: Any) -> bool:
    return given is None or (isinstance(given, str) and given == WIDE)


def _wide(
    model: Any, name: str, span: float | None, influential_size: Callable[[str], float] | None
) -> Prior:
    value, limits = float(model.params[name]), model.limits.get(name, NO_LIMITS)
    width = limits[1] - limits[0]
    if not width:
        raise ArgumentError(f"The limits of {name} allow only {value:g}, so it cannot vary.")
    if span and _is_time(model, name):
        return NormalPrior(value, span / 4, False, limits)
    if value > 0 and not -math.inf < limits[0] < 0:
        return NormalPrior(value, 1, True, limits)
    if width < math.inf:
        return NormalPrior(value, width / 2, False, limits)
    if value:
        return NormalPrior(value, abs(value), False, limits)
    if influential_size is None:
        raise ArgumentError(
            f"{name} is 0, which says nothing of its size. Give it a range, as in "
            f"{{{name!r}: (low, high)}}."
        )
    return NormalPrior(0, 5 * influential_size(name), False, limits)


def _is_time(model: Any, name: str) -> bool:
    """Tell whether the model adds a parameter to the time, or compares the two."""
    system = lower_pulsed(model, live=[name]).averaged()
    graph, own = system.graph, [system.graph.p[i] for i in system.slots_of(name)]
    for kernel in (graph.update, graph.output):
        for step in kernel.function.instructions_sx().nonzeros():
            if step.op() in _COMPARISONS:
                for a, b in ((step.dep(0), step.dep(1)), (step.dep(1), step.dep(0))):
                    if ca.is_equal(a, graph.t) and any(ca.is_equal(b, each) for each in own):
                        return True
    return False


def _read(model: Any, name: str, given: Any) -> Prior:
    limits = model.limits.get(name, NO_LIMITS)
    if (distribution := _distribution(name, given)) is not None:
        return _from_scipy(name, distribution, limits)
    if isinstance(given, str) or not np.iterable(given) or len(given := list(given)) != 2:
        raise ArgumentError(
            f"The prior of {name} must be a 95 % range (low, high), a frozen scipy.stats "
            f'distribution or "wide", not {reprlib.repr(given)}. To set its value, use with_params.'
        )
    low, high = (arguments.number(end, f"An end of the prior of {name}") for end in given)
    if low >= high:
        raise ArgumentError(
            f"The prior of {name} runs from {low:g} to {high:g}, but its low end must be under "
            "its high end. To hold it at one value, use with_params and leave it out."
        )
    _require_within(name, low, high, limits)
    if limits[0] == -math.inf and (low > 0 or low == 0 < model.params[name]):
        limits = 0, limits[1]  # what is positive stays so
    return _from_range(low, high, *limits)


def _from_range(low: float, high: float, a: float, b: float) -> Prior:
    """Give a prior with 95 % in a range, and nothing beyond the limits a and b."""
    if low == a or high == b:  # no tail fits beyond that end
        if low == a and high == b:
            return UniformPrior((a, b))
        return NormalPrior(a if low == a else b, (high - low) / END, False, (a, b))
    if b == math.inf and a == 0:
        return NormalPrior(math.sqrt(low * high), math.log(high / low) / 2 / END, True)
    if (a, b) == NO_LIMITS:
        return NormalPrior((low + high) / 2, (high - low) / 2 / END)
    return LogitNormalPrior.of(low, high, a, b)


def _distribution(name: str, given: Any) -> Any:
    """Give the frozen distribution that is meant, or None if none is."""
    families = stats.rv_continuous | stats.rv_discrete
    if isinstance(given, Mapping):
        values = dict(given)
        family = getattr(stats, str(values.pop("distribution", None)), None)
        if not isinstance(family, families):
            raise ArgumentError(
                f"The prior of {name} must name a distribution of scipy.stats, as in "
                '{"distribution": "gamma", "a": 2}.'
            )
        try:
            return family(
                **{k: _argument(v, f"{k} in the prior of {name}") for k, v in values.items()}
            )
        except TypeError:
            raise ArgumentError(
                f"The prior of {name}, {family.name}, takes {family.shapes or 'no shape'}, and "
                "may take loc and scale."
            ) from None
    if isinstance(given, families) and (given.shapes or given is getattr(stats, given.name, None)):
        raise ArgumentError(f"The prior of {name} needs its numbers: stats.{given.name}(...).")
    if not any(hasattr(given, a) and hasattr(given, b) for a, b in _INVERSES):
        return None
    if isinstance(given, type):
        raise ArgumentError(
            f"The prior of {name} is the class {given.__name__}, which needs its numbers: "
            f"{given.__name__}(...)."
        )
    return given


def _argument(value: Any, what: str) -> float:
    """Read an argument of a distribution. It may be infinite, as an end of `truncnorm` is."""
    if isinstance(value, float) and math.isinf(value):
        return value
    return arguments.number(value, what)


def _from_scipy(name: str, given: Any, limits: tuple[float, float]) -> Prior:
    distribution = SciPyDistribution(given)
    with np.errstate(all="ignore"), quiet():  # SciPy warns of what overflows in a far tail
        # A heavy tail may overflow even at the median, but some quantile must be a number.
        chances = np.array([0.025, 0.975, 1e-6, 1 - 1e-6])
        if (
            np.ndim(distribution.ppf(0.5))
            or np.isnan((ends := distribution.ppf(chances))[:2]).any()
            or not np.isfinite(ends).any()
        ):
            raise ArgumentError(
                f"The prior of {name}, {distribution.kind}, is not a distribution of one finite "
                "number. Check its arguments."
            )
        _require_within(name, ends[0], ends[1], limits)
        kind = DiscretePrior if distribution.is_discrete else ContinuousPrior
        return kind(distribution, limits)


def _require_within(name: str, low: float, high: float, limits: tuple[float, float]) -> None:
    if low < limits[0] or high > limits[1]:
        raise ArgumentError(
            f"The prior of {name} runs from {low:.4g} to {high:.4g} (its central 95 %), outside "
            f"the limits of {name}, {limits[0]:g} to {limits[1]:g}. Narrow it, or cut it at the "
            "limit, as scipy.stats.truncnorm does."
        )
