"""The state-space model as a function of unknown parameters and levels of noise."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.graph.graph import Graph, derived, take
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.initial import Source
from ecoobs.statespace.model import Batch, StateSpaceModel
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup
from ecoobs.systems.layout import Role
from ecoobs.systems.timebase import TimeBase

_NEWTON_STEPS = 30
_CONTINUATION = 8  # stages from the given parameters, where Newton's method fails in one


class ParametricModel:
    """The state-space model of one series at any θ.

    A start at the equilibrium moves with the parameters. Where that is lost, the prior is NaN.
    """

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        self.setup, self.unknowns, model, names = setup, unknowns, setup.model, unknowns.names
        self.origin = setup.state_space(unknowns.noise, names)
        self._p = _Slots.of(self.origin.system.slots, self.origin.system.values, names)
        self._in_levels = _Slots.of(self.origin.levels.names, self.origin.levels.values, names)
        read = setup.initial.names
        self._in_initial = _Slots.of(read, [model.params[name] for name in read], names)
        self._t = setup.counts.times[0]
        self._follows = bool(names) and Source.EQUILIBRIUM in setup.initial.state.sources
        self._moving = np.flatnonzero(~model._layout.mask(Role.EXOSYSTEM))
        self._u = model._usual_u
        self._last = np.empty(0), np.empty(0)
        self._positive = np.array(model._layout.scaling("log").names)[self._moving] == "log"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.setup, self.unknowns)

    def batch(self, thetas: np.ndarray) -> Batch:
        """Give the numbers of the model at each row of θ."""
        p = self._p.filled(thetas)
        prior = self.setup.initial.moments(self._in_initial.filled(thetas), self._equilibria(p))
        return Batch(prior, p, self.unknowns.deviations(thetas), self._in_levels.filled(thetas))

    def at(self, theta: np.ndarray) -> StateSpaceModel | None:
        """Give the model at θ, or None if it has no start."""
        ssm = self.origin.run_of(self.batch(theta[None]), 0)
        return ssm if np.isfinite(ssm.prior).all() else None

    def pull_back(self, theta: np.ndarray, gradient: Batch) -> np.ndarray:
        """Turn a gradient in the numbers of one run into a gradient in θ."""
        unknowns, p = self.unknowns, self._p.filled(theta)
        (equilibrium,) = self._equilibria(p[None])
        in_initial, in_equilibrium = self.setup.initial.pull_back(
            self._in_initial.filled(theta), equilibrium, gradient.prior
        )
        in_p = gradient.p
        if self._follows:  # by the implicit function theorem
            _, (A,), (B,) = self._rates(equilibrium[None], p[None])
            in_p = in_p - np.linalg.solve(A.T, in_equilibrium[self._moving]) @ B
        in_logs = unknowns.deviations(theta) * gradient.sd
        in_levels = np.array([in_logs[level.positions].sum() for level in unknowns.levels])
        in_values = (
            self._p.gathered(in_p)
            + self._in_initial.gathered(in_initial)
            + self._in_levels.gathered(gradient.level_params)
        )
        return np.append(in_values, in_levels / theta[len(unknowns.names) :])

    def _equilibria(self, p: np.ndarray) -> np.ndarray:
        """Follow the equilibrium from the given parameters to each row of these."""
        state, given = self.setup.initial.state, self.origin.system.values
        origin = (state.x if state.equilibrium is None else state.equilibrium)[None].repeat(
            len(p), 0
        )
        if not self._follows:
            return origin
        if np.array_equal(p, (last := self._last)[0]):  # a gradient follows its value
            return last[1]
        found = self._newton(origin, p)
        if (lost := np.isnan(found).any(axis=1)).any():
            x, goal = origin[lost], p[lost]
            with np.errstate(all="ignore"):
                for share in np.arange(1, _CONTINUATION + 1) / _CONTINUATION:
                    geometric = given * (goal / given) ** share
                    linear = given + share * (goal - given)
                    x = self._newton(x, np.where(goal * given > 0, geometric, linear))
            found[lost] = x
        self._last = p, found
        return found

    def _newton(self, start: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Solve for the rates per head, in logarithms, which cannot slide to extinction."""
        x, moving, positive = start.copy(), self._moving, self._positive
        graph, time = self.origin.system.graph, self.origin.structure.time
        kernel = _per_head(graph, time, tuple(moving.tolist()), tuple(positive.tolist()))
        active, k = np.flatnonzero(np.isfinite(x).all(axis=1))[:, None], len(moving)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                if not active.size:
                    break
                rates, J = kernel.sweep(self._t, x[active[:, 0]], self._u, p[active[:, 0]])
                step, own = -_solved(J.reshape(-1, k, k), rates), x[active, moving]
                length = np.abs(step / np.where(positive, 1, 1 + np.abs(own))).max(axis=1)
                step /= np.maximum(1, length)[:, None]
                x[active, moving] = np.where(positive, own * np.exp(step), own + step)
                active = active[length >= 1e-8]
        x[active] = np.nan
        return x

    def _rates(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        graph, k = self.origin.system.graph, len(self._moving)
        kernel = _rates(graph, self.origin.structure.time, tuple(self._moving.tolist()))
        rates, A, B = kernel.sweep(self._t, x, self._u, p)
        return rates, A.reshape(len(x), k, k), B.reshape(len(x), k, graph.nparams)


class _Slots(NamedTuple):
    """A vector of values, some of which are unknowns."""

    fixed: np.ndarray
    matching: np.ndarray  # which unknown fills which slot

    @classmethod
    def of(cls, slots: Any, values: Any, names: list[str]) -> "_Slots":
        matching = np.array([[slot == name for name in names] for slot in slots], dtype=bool)
        return cls(np.array(values, dtype=float), matching.reshape(len(slots), len(names)))

    def filled(self, theta: np.ndarray) -> np.ndarray:
        values = np.empty((*theta.shape[:-1], len(self.fixed)))
        values[...], (slots, unknowns) = self.fixed, self.matching.nonzero()
        values[..., slots] = theta[..., unknowns]
        return values

    def gathered(self, gradient: np.ndarray) -> np.ndarray:
        # The derivative in a parameter that is held need not exist.
        return np.where(self.matching.any(axis=1), gradient, 0) @ self.matching


def _solved(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve many linear systems. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, columns[..., None])[..., 0]
    except np.linalg.LinAlgError:
        is_regular = np.abs(np.linalg.slogdet(matrices)[1]) < np.inf
        found = np.full(columns.shape, np.nan)
        found[is_regular] = _solved(matrices[is_regular], columns[is_regular])
        return found


@derived
def _per_head(
    graph: Graph, time: TimeBase, states: tuple[int, ...], positive: tuple[bool, ...]
) -> Kernel:
    """Compile the rates, per head if `positive`, and their Jacobian, in the logarithms if so."""
    x = take(graph.x, states)
    unit = ca.vertcat(
        *(each if log else 1 for each, log in zip(x.elements(), positive, strict=True))
    )
    rates = take(time.rate(graph.f, graph.x), states) / unit
    return Kernel.of(graph.arguments, [rates, (ca.jacobian(rates, x) @ ca.diag(unit)).T])


@derived
def _rates(graph: Graph, time: TimeBase, states: tuple[int, ...]) -> Kernel:
    rates, x = take(time.rate(graph.f, graph.x), states), take(graph.x, states)
    return Kernel.of(graph.arguments, [rates, *(ca.jacobian(rates, v).T for v in (x, graph.p))])
