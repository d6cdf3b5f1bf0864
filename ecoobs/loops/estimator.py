"""A Kalman filter or a moving-horizon estimator as a python-control block."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import control
import numpy as np

from ecoobs.errors import ArgumentError, EcoobsError, listing, warn
from ecoobs.filters.base import Filter
from ecoobs.filters.horizon.method import Horizon
from ecoobs.filters.kalman.block import Constants, refusal
from ecoobs.filters.kalman.covariance import METHODS
from ecoobs.filters.kalman.method import KalmanMethod
from ecoobs.graph.frontend.lowering import Params
from ecoobs.graph.graph import Lowered
from ecoobs.observers.assembly import hats
from ecoobs.statespace.families import NormalFamily
from ecoobs.statespace.initial import InitialDistribution, InitialState
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.support import arguments, report
from ecoobs.systems.blocks import Block
from ecoobs.systems.defaults import resolve_defaults
from ecoobs.systems.model import Model, require_outputs
from ecoobs.systems.stochastic.noise import Noise, as_noise

_MOST_STATES = 40  # the block has n(n + 3)/2 of its own
_WIDE, _WIDEST_FOR_MAPS, _WIDEST_FOR_FLOWS = 2e4, 1e7, 2e4  # a prior's spread, over that of a count
# Among the `live` names, this spares the node that says why a count is impossible. The interpreter
# would call it through Python for every run of a batch.
UNEXPLAINED = ":unexplained"
_DISCRETIZE = 'For counts now and then, give it plant.discretize(step, "exact").'


class Estimator(Block):
    """The block that `estimator` makes. Like an observer, it keeps its own parameter values.

    Attributes
    ----------
    plant : Model
        The model that it believes in.
    noise : Noise
    method : str
    initial_state : ndarray
        The state that stands for the prior.
    """

    _keeps_params = True
    _resting: dict[str, float]

    def __init__(
        self,
        plant: Model,
        noise: Noise,
        prior: InitialDistribution,
        method: Filter,
        current: bool,
        name: str,
    ) -> None:
        self.plant, self.noise, self.method = plant, noise, method.name
        self._filter, self._current, self._prior = method, current, prior.moments_for(plant)
        n, estimates = plant.nstates, hats(plant.state_labels)
        internal = [f"cov[{i}][{j}]" for i, j in zip(*np.triu_indices(n), strict=True)]
        internal += [f"window[{i}]" for i in range(method.memory(plant))]
        self._resting = dict(zip(estimates, prior.state.x, strict=True))
        self._resting |= dict.fromkeys(internal, 0.0)
        self._is_wide = bool(_widths(plant, self._state_space()).max() > _WIDE)
        self._may_be_missing = plant.output_labels
        self._structure = (ssm := self._state_space()).structure
        self._lowest = [family.lowest for family in self._structure.families]
        self._prior_covariance = ssm.prior[n:].reshape(n, n)
        if not plant.dt and max(self._lowest) > 0:
            self._advice = 'On the log scale no count may be zero: for zeros, use scale="sqrt".'
        super().__init__(
            states=list(self._resting),
            inputs=plant.output_labels + plant.input_labels,
            outputs=estimates,
            dt=plant.dt,
            name=name,
        )

    @property
    def initial_state(self) -> np.ndarray:
        """The state that stands for the prior."""
        return np.array([*self._resting.values()])

    def _completed(self, state: np.ndarray) -> np.ndarray:
        """Let the estimates alone stand for a state, with the prior's covariance."""
        if state.size != self.noutputs:
            return state
        return np.pad(state.ravel(), (0, self.nstates - state.size))

    def _state_space(self) -> StateSpaceModel:
        return StateSpaceModel.of(self.plant, self.noise, self._prior)

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        ssm = self._state_space()
        names = () if UNEXPLAINED in live else tuple(self.plant.output_labels)
        graph = self._filter.block(ssm, names, self._current, self._is_wide)
        values = Constants.values(ssm)
        return Lowered(graph, values, (None,) * len(values))

    def _check_start(self, state: np.ndarray) -> None:
        n, prior = self.noutputs, self.initial_state
        advice = (
            f"A start that is left out is zero: give {self.name} its .initial_state, the prior."
        )
        for i, scale in enumerate(self._structure.states.names):
            # On the square-root scale a map can leave zero, but a flow's rate there is infinite.
            if state[i] <= 0 and (scale == "log" or (scale == "sqrt" and not self.dt)):
                raise ArgumentError(
                    f"{self.name} starts at {self.output_labels[i]} = {state[i]:g}, but on the "
                    f"{scale} scale an estimate must be positive. "
                    + (advice if prior[i] > 0 else "Give it a small positive value in initial=.")
                )
        if (
            not self.dt
            and not state.any()
            and self._has_rates(prior)
            and not self._has_rates(state)
        ):
            raise ArgumentError(
                f"{self.name} starts at zero, where its model, or the logarithm of an output, has "
                f"no finite value or slope. {advice}"
            )
        if (entries := state[n : n + n * (n + 1) // 2]).any():
            self._check_covariance(entries)

    def _has_rates(self, state: np.ndarray) -> bool:
        """Tell whether a state's rates are finite, under counts of 1 and the usual inputs."""
        lowered = self._lower({}, ())
        u = np.append(np.ones(self.plant.noutputs), self.plant._usual_u)
        return bool(np.isfinite(lowered.graph.update(0, state, u, lowered.values)[0]).all())

    def _check_covariance(self, entries: np.ndarray) -> None:
        """Refuse states ``cov[i][j]`` that give some direction a negative variance."""
        is_change = self.method != "mhe" and not (self.dt and self._is_wide)
        P = self._prior_covariance * is_change
        P[np.triu_indices(self.noutputs)] += entries
        # The run that gave them had rounding errors, or in a flow those of its solver.
        error = 1e-12 if self.dt else 1e-6
        slack = 1e-6 * np.abs(np.diag(P)) + error * np.diag(self._prior_covariance)
        sd = np.sqrt(np.maximum(slack, 1e-12 * slack.max()) + 1e-200)
        if np.linalg.eigvalsh(P / np.outer(sd, sd), "U")[0] < -1:
            raise ArgumentError(
                f"The states cov[i][j] give {self.name} a negative variance. They are measured "
                "from the prior's covariance, so they fit only an estimator with the same method, "
                "initial and initial_sd. Restore them into that one, or set them to zero to go on "
                "from the estimates alone."
            )

    def _rhs(self, t: float, x: Any, u: Any) -> np.ndarray:
        # python-control would pass a NaN on. Later in a flow, its solver may step back from one.
        is_final = self.dt or self._binding.is_start
        update = super()._rhs(t, x, u)
        if is_final and not np.isfinite(update).all():
            counts = zip(self.input_labels, self._structure.families, np.ravel(u), strict=False)
            for name, family, count in counts:
                if count < family.lowest:
                    raise EcoobsError(refusal(name, family))
            estimates = report.point(self.output_labels, np.ravel(x)[: self.noutputs])
            raise EcoobsError(
                f"{self.name} fails in the step from t = {t:.6g}, where {estimates}. Check the "
                "inputs, and the start: .initial_state stands for the prior."
            )
        return update

    def output(self, t: float, x: Any, u: Any, params: Params | None = None) -> np.ndarray:
        """Give the estimates."""
        self._bind(params, is_start=False)
        return super()._out(t, np.ravel(x), np.ravel(u))

    def _out(self, t: float, x: Any, u: Any) -> np.ndarray:
        # An interconnection first asks for the outputs with zeros in place of the counts. A count
        # that really is impossible still stops the update.
        if self._current and np.size(u) == self.ninputs:
            y, inputs = np.split(np.ravel(u), [self.plant.noutputs])
            u = np.append(np.where(y < self._lowest, np.nan, y), inputs)
        return super()._out(t, x, u)


def estimator(
    plant: control.InputOutputSystem,
    *,
    noise: Noise | None = None,
    method: str = "ekf",
    horizon: int | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    initial: Any = None,
    initial_sd: arguments.Vector | None = None,
    form: str = "predictor",
    name: str = "estimator",
) -> Estimator:
    """Make a Kalman filter or a moving-horizon estimator, to take an observer's place in a loop.

    Its inputs are the plant's outputs, then the plant's inputs; its outputs are ``<state>_hat``.
    A count that is NaN is skipped. Its states are the estimates, then its memory, which starts at
    zero. ``.initial_state`` is the whole vector for the prior. In `simulate` and `trials`, the
    estimates alone will do, or ``{}`` for the prior. A filter's memory is how far its covariance
    has moved from the prior's or, for a map whose prior is over 20,000 times a count's error, the
    covariance itself. So a saved state fits only an estimator with the same prior.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    noise, initial, initial_sd
        As for `estimate`, but no level may be left out. A flow is measured all the time, so its
        measurement noise is that of the mean over one unit of time, and must be Gaussian. For
        counts now and then, discretise the model. A map's process noise is per step: `discretize`
        converts the one in a flow's `defaults`, but a `noise` given here is taken as it is.
    method : {"ekf", "ukf", "mhe"}
        The last two need a map.
    horizon : int, default 10
        For "mhe": how many steps it looks back from the present one. The limit is 399 for one
        state and output, and less for a larger model.
    bounds : dict, optional
        For "mhe": ``(low, high)`` for some states. Either end may be None.
    form : {"predictor", "filter"}
        For a map: whether the outputs use the counts up to the last step, as an observer's do, or
        the present one too. A plant whose outputs read its inputs then closes an algebraic loop.
    name : str, default "estimator"

    Notes
    -----
    For a map the filters are those of `estimate`. For a flow the EKF is the Kalman-Bucy filter, on
    the noise's scale::

        m' = f(m) + K (y - h(m)),   K = P Hᵀ R⁻¹,   P' = A P + P Aᵀ + Q - K H P

    At each step, "mhe" finds the states z of the window, within the bounds, that minimise::

        ½ |z[0] - m|²/P + Σ ½ |z[j+1] - φ(z[j])|²/Q - Σ log p(y[j] | z[j])

    Here m is the prediction that it made for the window's first step, and P the EKF's covariance
    along its estimates. A solve that fails raises an error.
    """
    model = Model.from_iosys(plant)
    require_outputs(model)
    if model.nstates > _MOST_STATES:
        raise ArgumentError(
            f"The block's covariance limits it to {_MOST_STATES} states, and {model.name} has "
            f"{model.nstates}. Use the steady filter, eo.observer(plant, noise=noise)."
        )
    method = arguments.choice(method, "method", [*METHODS, "mhe"])
    if method != "ekf" and not model.dt:
        raise ArgumentError(f'method="{method}" needs a map. {_DISCRETIZE}')
    if method != "mhe" and (horizon is not None or bounds is not None):
        raise ArgumentError('A horizon and bounds belong to method="mhe".')
    noise, initial, initial_sd = resolve_defaults(model, noise, initial, initial_sd)
    prior = InitialDistribution.of(
        model, InitialState.of(model, initial, None), initial_sd, as_noise(noise).scale, None
    )
    ssm = StateSpaceModel.of(model, noise, prior.moments_for(model))
    chosen = Horizon.of(model, noise, horizon, bounds) if method == "mhe" else KalmanMethod(method)
    chosen.check(model, ssm, None)
    if not model.dt:
        _check_continuous(model, ssm)
    _check_prior(model, ssm)
    current = arguments.choice(form, "form", ["predictor", "filter"]) == "filter"
    name = arguments.signal_names([name], "the name")[0]
    return Estimator(model, noise, prior, chosen, current and bool(model.dt), name)


def _check_continuous(model: Model, ssm: StateSpaceModel) -> None:
    """Refuse the counting errors that the Kalman-Bucy filter cannot take."""
    outputs = zip(model.output_labels, ssm.structure.families, strict=True)
    if exact := ssm.exact_outputs(model, None):
        raise ArgumentError(f"In continuous time {listing(exact)} needs some measurement noise.")
    if others := [name for name, family in outputs if not family.is_normal]:
        raise ArgumentError(
            f"A flow's estimator measures all the time, so {listing(others)} can have no whole "
            f"counts or detection limit. {_DISCRETIZE}"
        )


def _widths(model: Model, ssm: StateSpaceModel) -> np.ndarray:
    """Give the prior's spread in each normal output, over that of its count."""
    n = model.nstates
    if not ssm.structure.states.is_linear:  # on those scales no prior is so wide
        return np.zeros(model.noutputs)
    C = ssm.system.matrices(0, ssm.prior[:n], model._usual_u)[2]
    spread = np.diag(C @ ssm.prior[n:].reshape(n, n) @ C.T)
    is_normal = np.array([each == NormalFamily("linear") for each in ssm.structure.families])
    return np.sqrt(np.abs(spread) / np.where(is_normal & (ssm.r > 0), ssm.r, np.inf))


def _check_prior(model: Model, ssm: StateSpaceModel) -> None:
    """Warn of a prior so wide that rounding spoils the covariance after the first counts."""
    widest = _WIDEST_FOR_MAPS if model.dt else _WIDEST_FOR_FLOWS
    for j in np.flatnonzero(_widths(model, ssm) > widest)[:1]:
        warn(
            f"The prior of {model.output_labels[j]} is over {widest:,.0f} times as wide as its "
            "measurement noise, so rounding may spoil the estimates. Give a smaller initial_sd."
        )
