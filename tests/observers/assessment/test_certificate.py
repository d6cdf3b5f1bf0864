"""Certificates, against closed forms, NumPy's differences and simulated runs."""

import itertools
import math
import pickle
import subprocess
import sys

import control
import numpy as np
import pytest

import ecoobs as eo
from ecoobs.observers.lmi.enclosure import enclose
from ecoobs.observers.lmi.inequalities import Inequalities, verified

pytest.importorskip("cvxpy")

equations = eo.Model.from_equations
CHAIN = eo.models.trophic_chain().observe("resource")
HOLLING = eo.models.rosenzweig_macarthur()


def around(plant, share):
    pairs = zip(plant.state_labels, eo.equilibrium(plant).states, strict=True)
    return {name: (x * (1 - share), x * (1 + share)) for name, x in pairs if x}


def scalar(text, gain=3, dt=0, at=1):
    return eo.observer(equations({"x": text}, dt=dt).observe("x"), [at], gain=gain)


def sampled_rate(obs, box, P):
    """Give the least rate that P shows at the box's corners and at random points in it."""
    plant, rng, n = obs.plant, np.random.default_rng(0), obs.nstates
    ends = np.array([box.get(k, (-0.5, 0.5)) for k in plant.state_labels + plant.input_labels])
    corners = list(itertools.product([1e-5, 1 - 1e-5], repeat=len(ends)))
    shares, width = np.vstack([corners, rng.random((100, len(ends)))]), np.ptp(ends, axis=1)
    root, rates = np.linalg.cholesky(P).T, []

    def corrected(t, x, u):
        return plant.dynamics(t, x, u) - obs.gain @ plant.output(t, x, u)

    for point in ends[:, 0] + shares * width:
        t, x, u = rng.uniform(0, 50), point[:n], point[n:]
        steps = np.diag(1e-6 * width[:n])
        J = np.array([corrected(t, x + h, u) - corrected(t, x - h, u) for h in steps]).T
        J = root @ (J / (2 * np.diag(steps))) @ np.linalg.inv(root)
        if plant.dt:
            rates.append(-np.log(np.linalg.norm(J, 2)) / plant.dt)
        else:
            rates.append(-np.linalg.eigvalsh(J + J.T)[-1] / 2)
    return min(rates)


@pytest.fixture(scope="module", params=["flow", "map"])
def chain(request):
    plant = CHAIN if request.param == "flow" else CHAIN.discretize(0.1)
    box = around(plant, 0.75)
    obs = eo.observer(plant, box=box)
    return obs, box, eo.certify(obs, box)


def test_the_trophic_chain_is_proved_on_75_percent_with_a_sharp_rate(chain):
    obs, box, proof = chain
    assert proof.holds and proof.decay_rate > 0.1
    assert 0.9999 < sampled_rate(obs, box, proof.lyapunov) / proof.decay_rate < 1.01


def test_the_bound_holds_along_runs(chain):
    obs, box, proof = chain
    (low, high), times = np.transpose(list(box.values())), np.arange(101) * 0.1
    loop, checked = eo.monitor(obs.plant, obs), 0
    for start in np.random.default_rng(0).uniform(low, high, (15, 2, 3)):
        run = eo.simulate(loop, times, initial_state=list(start), rtol=1e-10, atol=1e-12)
        pair = run.states.T.reshape(-1, 2, 3)
        inside, error = ((low <= pair) & (pair <= high)).all(axis=(1, 2)), pair[:, 0] - pair[:, 1]
        size = np.sqrt(np.einsum("ti,ij,tj->t", error, proof.lyapunov, error))
        steps = inside[1:] & inside[:-1]
        assert (size[1:] <= size[:-1] * np.exp(-0.1 * proof.decay_rate) + 1e-9)[steps].all()
        checked += steps.sum()
    assert checked > 500


def test_a_certificate_prints_and_pickles(chain):
    proof = pickle.loads(pickle.dumps(chain[2]))
    assert str(proof).startswith("Proved") and "consumer" in repr(proof)
    np.testing.assert_array_equal(proof.lyapunov, chain[2].lyapunov)


def case(name):
    match name:
        case "holling":
            return HOLLING.observe("prey"), 0.3, {}
        case "nonlinear output":
            return HOLLING.observe(index="log(prey)"), 0.15, {}
        case "leslie":
            return (model := eo.models.leslie()).observe(model.state_labels[0]), 0.2, {}
        case "ricker":
            text = {"young": "6*old*exp(-old)", "old": "0.4*young + 0.3*old"}
            return equations(text, dt=1).observe("young"), 0.3, {}
        case "input":
            model = eo.models.reserve_fishery().expose("E")
            return model.observe(catch="q*E*fished"), 0.3, {"E": (0.6, 1.2)}
        case "constant":
            return CHAIN.disturb(Q=eo.Constant()), 0.3, {}
        case "periodic":
            model = equations({"x": "x*exp(r - x)"}, params={"r": 1}, dt=1).observe("x")
            plant = model.disturb(r=eo.Periodic(2))
            return plant, 0.1, dict.fromkeys(plant.state_labels[1:], (-0.1, 0.1))


@pytest.mark.parametrize(
    "name", ["holling", "nonlinear output", "leslie", "ricker", "input", "constant", "periodic"]
)
def test_the_proof_holds_at_sampled_jacobians(name):
    plant, share, more = case(name)
    box = around(plant, share) | more
    obs = eo.observer(plant, box=box)
    proof = eo.certify(obs, box)
    assert proof.holds
    assert sampled_rate(obs, box, proof.lyapunov) > 0.9999 * proof.decay_rate > 0


def test_a_cascade_is_proved_as_it_runs():
    plant = eo.models.interaction_chain().observe("resource", "user")
    obs, box = eo.observer(plant, cascade=True), around(plant, 0.05)
    proof = eo.certify(obs, box)
    assert sampled_rate(obs, box, proof.lyapunov) > 0.9999 * proof.decay_rate
    z, y = eo.equilibrium(plant).states * [1.03, 0.98, 1.01, 0.96], np.array([1.0, 2.0])
    expected = plant.dynamics(0, z, []) + obs.gain @ (y - plant.output(0, z, []))
    np.testing.assert_allclose(obs.dynamics(0, z, y), expected)


@pytest.mark.parametrize(
    ("dt", "poles", "rate"), [(0, [-1, -3], 1), (0.5, [0.2, -0.6], -math.log(0.6) / 0.5)]
)
def test_a_linear_plant_is_proved_everywhere_at_the_rate_of_its_slowest_pole(dt, poles, rate):
    plant = control.ss([[0, 1], [-2, 0.5]], [[0], [1]], [[1, 0]], 0, dt)
    proof = eo.certify(eo.observer(plant, [0, 0], poles=poles), {})
    assert 0.99 * rate < proof.decay_rate <= rate
    assert "any" in str(proof)


@pytest.mark.parametrize("text", [{"x": "2*x"}, {"x": "2*y", "y": "x/2"}])
def test_a_deadbeat_observer_is_proved(text):
    n = len(text)
    obs = eo.observer(equations(text, dt=1).observe("x"), [0] * n, poles=[0] * n)
    assert eo.certify(obs, {}).decay_rate > 3


@pytest.mark.parametrize(
    ("text", "gain", "dt", "ends", "rate"),
    [
        ("x*(1 - x)", 3, 0, (0, 2), 2),
        ("x*(1 - x)", 0, 0, (0.501, 2), 0.002),
        ("x + x*(1 - x)", 0.1, 1, (0.8, 1.2), -math.log(0.5)),
        ("x*(1 + sin(t)/2 - x)", 3, 0, (0, 2), 1.5),
        ("x*(1 + where(mod(t, 1) < 0.5, 0.5, 0) - x)", 3, 0, (0, 2), 1.5),
        ("1 - x + abs(x - 0.5)", 3, 0, (0, 2), 3),
        ("min(2*x, 1) - x", 3, 0, (0, 2), 2),
        ("where(x > 3, 9, 1) - x", 3, 0, (0, 2), 4),
    ],
)
def test_a_scalar_rate_is_that_of_the_worst_slope(text, gain, dt, ends, rate):
    proof = eo.certify(scalar(text, gain, dt), {"x": ends})
    assert 0.99 * rate < proof.decay_rate <= rate


@pytest.mark.parametrize("low", [0.499, 0.5])
def test_the_uncorrected_logistic_is_not_proved_from_half_its_capacity(low):
    proof = eo.certify(scalar("x*(1 - x)", 0), {"x": (low, 2)})
    assert not proof.holds and math.isnan(proof.decay_rate) and proof.lyapunov is None
    assert "at a corner" in str(proof)


@pytest.mark.parametrize(("gain", "dt"), [(3, 0), (0.1, 1)])
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("1e-6*exp(-((x - 0.7123456)/1e-8)^2)", "does not die away"),
        ("max(0, 1e-6 - 100*abs(x - 0.7123456))", "does not die away"),
        ("where(x > 0.7123456, 1e-9, 0)", "may jump"),
        ("1e-9*floor(1.4*x)", "may jump"),
        ("1e-12/(x - 0.7123456)", "undefined"),
        ("1e-9*sqrt(abs(x - 0.7123456))", "no bound"),
    ],
)
def test_a_fault_that_sampling_would_miss_is_not_certified(fault, reason, gain, dt):
    obs = scalar(f"0.5 - x/2 + {fault}", gain, dt)
    proof = eo.certify(obs, {"x": (0, 2)})
    assert not proof.holds and reason in str(proof)
    assert eo.certify(obs, {"x": (0.8, 1.4)}).holds


def test_a_jump_in_the_output_is_not_certified():
    plant = equations({"x": "1 - x"}).observe(y="x + floor(x)")
    assert "may jump" in str(eo.certify(eo.observer(plant, [0.5], gain=1), {"x": (0, 2)}))


def test_an_untraceable_function_is_not_certified():
    with pytest.warns(eo.EcoobsWarning):
        plant = eo.Model(lambda t, x, u, p: [1 - math.exp(float(x[0]))], states=["x"])
        obs = eo.observer(plant, [0], gain=1)
    proof = eo.certify(obs, {"x": (0, 1)})
    assert not proof.holds and "cannot be traced" in str(proof)


@pytest.mark.parametrize(("a", "b", "pace"), [(1e9, 1e-6, 1), (1e-5, 1e4, 1e4), (1, 1e6, 1e-5)])
def test_the_verdict_does_not_depend_on_units(a, b, pace):
    def rate(a, b, pace, share):
        text = {"x": "s*x*(2 - x/a - y/b)", "y": "s*y*(x/a - 1)"}
        plant = equations(text, params={"a": a, "b": b, "s": pace}).observe("x")
        obs = eo.observer(plant, [a, b], gain=[2 * pace, -pace * b / a])
        box = {k: (v * (1 - share), v * (1 + share)) for k, v in [("x", a), ("y", b)]}
        return eo.certify(obs, box).decay_rate / pace

    assert rate(a, b, pace, 0.2) == pytest.approx(rate(1, 1, 1, 0.2), rel=0.01)
    assert np.isnan([rate(a, b, pace, 0.9), rate(1, 1, 1, 0.9)]).all()


@pytest.mark.parametrize("P", [np.eye(3), np.diag([1, 1e-6, 1e3]), np.diag([1.0, -1, 1])])
def test_a_wrong_answer_from_the_solver_is_not_accepted(chain, monkeypatch, P):
    monkeypatch.setattr(Inequalities, "lyapunov", lambda *_: P)
    monkeypatch.setattr(Inequalities, "rates", lambda *_: np.array([0.1]))
    assert not eo.certify(*chain[:2]).holds


def test_the_check_refuses_a_rate_that_is_slightly_too_high(chain):
    obs, box, proof = chain
    polytope = enclose(obs.plant, box, obs.gain)
    assert verified(polytope, proof.lyapunov, proof.decay_rate)
    assert not verified(polytope, proof.lyapunov, 1.002 * proof.decay_rate)


@pytest.mark.parametrize(("n", "reason"), [(15, "size limit is 14"), (21, "size limit is 20")])
def test_the_size_limits_are_stated(n, reason):
    plant = equations({f"x{i}": f"x{i}*(1 - x{i})" for i in range(n)})
    obs = eo.observer(plant, np.ones(n), gain=np.eye(n))
    proof = eo.certify(obs, dict.fromkeys(plant.state_labels, (0.9, 1.1)))
    assert not proof.holds and reason in str(proof)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ({"stock": (1, 2)}, "no range for E"),
        ({"E": (0, 1)}, "no range for stock"),
        ({"stok": (1, 2)}, "stock"),
        ({"stock": (2, 1)}, "low, high"),
        ([(1, 2)], "must be a dict"),
    ],
)
def test_a_faulty_box_is_refused(box, message):
    plant = equations({"stock": "stock*(1 - E - stock)"}, inputs=["E"])
    with pytest.raises(ValueError, match=message):
        eo.certify(eo.observer(plant, [1], gain=1), box)


def test_only_an_observer_is_certified():
    with pytest.raises(ValueError, match="takes an observer"):
        eo.certify(CHAIN, {})


def test_a_missing_cvxpy_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    obs, box = scalar("1 - x"), {"x": (0, 2)}
    for call in (lambda: eo.certify(obs, box), lambda: eo.observer(obs.plant, box=box)):
        with pytest.raises(eo.EcoobsError, match="need cvxpy.*'certify' of ecoobs-control"):
            call()


def test_importing_ecoobs_does_not_import_cvxpy():
    code = "import sys, ecoobs; ecoobs.certify; sys.exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
