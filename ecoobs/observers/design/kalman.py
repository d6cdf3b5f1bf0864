"""The steady-state Kalman gain for a `Noise`, from `control.lqe` or `control.dlqe`.

::

    flow:  K = P Cᵀ R⁻¹,               A P + P Aᵀ + Q - K R Kᵀ = 0
    map:   K = A P Cᵀ (C P Cᵀ + R)⁻¹,  P = A P Aᵀ + Q - K (C P Cᵀ + R) Kᵀ

A stabilising solution needs ``(A, C)`` detectable, and every marginal mode controllable from the
process noise.
"""

import dataclasses

import numpy as np

from ecoobs.analysis.cascade import Part
from ecoobs.analysis.linear import riccati
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.rates import characteristic_rate
from ecoobs.analysis.linear.subspace import natural_units, unobservable_subspace
from ecoobs.analysis.observability import fixed_modes
from ecoobs.errors import ArgumentError, listing, quiet
from ecoobs.observers.design import gains
from ecoobs.support import report
from ecoobs.systems.model import Model


def kalman_gain(
    model: Model,
    linear: Linearization,
    parts: list[Part],
    process: np.ndarray,
    measurement: np.ndarray,
    correlations: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Give each part's Kalman gain for these standard deviations, with those upstream known."""
    riccati.require_inexact(measurement, model.output_labels)
    K = np.zeros(linear.C.T.shape)
    for states, outputs in parts:
        own = linear.part(states, outputs)
        if own.C.any():
            require_noise_excites_modes(
                model, own, process[states], [model.state_labels[i] for i in states]
            )
            of_states = correlations[0][np.ix_(states, states)]
            of_outputs = correlations[1][np.ix_(outputs, outputs)]
            W = riccati.whitener(measurement[outputs], of_outputs)
            Q = of_states * np.outer(process[states], process[states])
            K[np.ix_(states, outputs)] = _solve_riccati(own, Q, W)
    return K


def require_noise_excites_modes(
    model: Model, linear: Linearization, process: np.ndarray, names: list[str]
) -> None:
    """Refuse a neutral mode that no noise reaches: the filter ends up never correcting it."""
    if process.all():
        return
    reached = np.eye(len(process))[process > 0]
    dual = dataclasses.replace(linear, A=linear.A.T, C=reached, x=1 / natural_units(linear))
    basis = unobservable_subspace(dual)
    modes = fixed_modes(dual, basis)
    if not (
        neutral := [mode for mode in modes if linear.stability(np.array([mode])) == "marginal"]
    ):
        return
    unexcited = {name for name, row in zip(names, basis, strict=True) if row.any()}
    changes = [name for name, states in model.disturbance_states.items() if unexcited & set(states)]
    if changes:
        kind = type(model.disturbances[changes[0]]).__name__
        what = f"the change in {listing(changes)}"
        remedy = f"Say how fast it may wander with drift= in eo.{kind}"
    else:
        what = listing(name for name in names if name in unexcited)
        remedy = "Give some process noise"
    raise ArgumentError(
        f"No process noise reaches {what}, so the Kalman gain would never correct the neutral "
        f"modes ({report.modes(neutral)}). {remedy}, or design with noise_gain=."
    )


def _solve_riccati(linear: Linearization, Q: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Solve in natural units, with the outputs whitened by W.

    All states take part: an unobservable one may correlate with y.
    """
    time, units = linear.time, natural_units(linear)
    # Neither the unit of a flow's time nor a factor common to Q and R changes the answer.
    rate = 1 if time.discrete else characteristic_rate(linear.poles, time)
    A, C = linear.A * units / units[:, None] / rate, W @ linear.C * units
    size = np.linalg.norm(C, 2)
    C, Q = C / size, Q / np.outer(units, units) * (size / rate) ** 2
    try:
        with quiet():
            K = time.kalman_gain(A, C, Q, np.eye(len(C)))
            # Check optimality: K must equal the gain computed from its own error covariance.
            closed = A - K @ C
            P = time.covariance(closed, Q + K @ K.T)
            wanted = closed @ P @ C.T if time.discrete else P @ C.T
    except gains.FAILURES:
        pass
    else:
        floor = np.linalg.norm(A if time.discrete else 1e-9 * A) * np.linalg.norm(P)
        scale = np.linalg.norm(K) + floor
        gain = units[:, None] * K * (rate / size) @ W
        optimal = np.linalg.norm(wanted - K) <= 1e-6 * scale + 1e-12
        if optimal and linear.stability(gains.error_poles(linear, gain)) == "stable":
            return gain
    raise gains.ill_conditioned("suit this noise", "Bring the levels of noise closer together")
