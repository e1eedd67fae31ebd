"""Proofs against closed forms and SciPy's integrator."""

import json

import numpy as np
import pytest
from proved import solved
from scipy.integrate import solve_ivp
from support import linear, pendulum, scalar

import kpi
from kpi.proof.checker import file, tubes
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import Taylor
from kpi.proof.proof import checked
from kpi.solution.solution import answer_of

# With its control at the limit, x' = x - 1 has a second equilibrium: the basin is |x| < 1.
SATURATED = {"dynamics": {"x": "x + u"}, "limits": [-1, 1], "region": [-2, 2]}


def velocity(solution, w=lambda t, x: 0.0):
    def rate(t, state):
        x, y = state[:2]
        (u,), push = solution.control(state[:2]), w(t, state)
        return [-y, x + (x**2 - 1) * y + u + push, x**2 + y**2 + 50 * u**2, push**2]

    return rate


def settles(solution, start):
    def escaped(t, state):
        return np.abs(state[:2]).max() - 20

    escaped.terminal = True
    path = solve_ivp(
        velocity(solution), (0, 40), [*start, 0, 0], "DOP853", events=escaped, rtol=1e-7
    )
    return np.abs(path.y[:2, -1]).max() < 1e-3


def test_the_proof_fills_a_known_basin_and_stops_at_its_edge():
    proof = kpi.prove(solved(scalar(**SATURATED)), effort=0.1)
    x = np.r_[np.linspace(-2, 2, 4001), -1, 1, 1 + 1e-15][:, None]
    assert not proof.covers(x)[np.abs(x[:, 0]) >= 1].any()
    assert proof.covers(x)[np.abs(x[:, 0]) < 0.97].all()
    assert proof.share == pytest.approx(0.5, abs=0.02)
    assert abs(proof.counterexample[0]) >= 1 and "does not settle" in " ".join(str(proof).split())
    assert proof.gamma is None and proof.energy is None


def test_no_covered_start_is_lost(oscillator):
    solution, proof, _ = oscillator
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    rays = np.linspace(0, 3.6, 1500)[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]
    covered = proof.covers(rays.reshape(-1, 2)).reshape(1500, 20)
    farthest = rays[1499 - covered[::-1].argmax(axis=0), np.arange(20)]
    assert all(settles(solution, start) for start in farthest)
    assert not any(settles(solution, 1.25 * start) for start in farthest[::5])
    assert not settles(solution, proof.counterexample)
    assert proof.covers([1.9, 0]) and not proof.covers([2.5, 2.5])
    assert not proof.covers([[np.nan, 0], [np.inf, 0], [1e300, 1e300]]).any()


def test_the_gain_holds_against_a_resonant_disturbance(oscillator):
    solution, proof, _ = oscillator
    size = np.sqrt(proof.energy / (10 * np.pi) * 2)
    push = velocity(solution, lambda t, x: size * np.sin(t) * (t < 10 * np.pi))
    *state, cost, energy = solve_ivp(push, (0, 60), [0] * 4, rtol=1e-8, atol=1e-10, max_step=0.2).y[
        :, -1
    ]
    assert proof.gamma == 4 and energy == pytest.approx(proof.energy, rel=1e-4)
    assert energy < cost < proof.gamma**2 * energy and np.abs(state).max() < 1e-3


def test_no_gain_below_the_true_one_passes(tmp_path):
    """x' = -x + u + w under u = -kx has the gain sqrt(1 + k^2) / (1 + k)."""
    solution, path = solved(linear([[-1]], [[1]], [[1]], gamma=0.75)), tmp_path / "proof.json"
    k = -solution.control([1.0])[0]
    proof = kpi.prove(solution)
    proof.save(path)
    assert proof.gamma == 0.75 and proof.share == 1 and kpi.check(path)
    content = json.loads(path.read_text())
    content["claims"]["gamma"] = 0.999 * np.hypot(1, k) / (1 + k)
    path.write_text(json.dumps(content))
    assert "does not fall" in checked(path)


def test_a_tube_holds_the_paths_from_its_box(oscillator, monkeypatch):
    solution, _, path = oscillator
    certificate, steps, advance = file.read(path)[0], [], tubes._advance

    def recording(system, state, measure):
        step = state.step[0]
        swept, held = advance(system, state, measure)
        steps.extend([(step, state.centre[0], state.generators[0])] * int(held[0]))
        return swept, held

    monkeypatch.setattr(tubes, "_advance", recording)
    monkeypatch.setattr(
        type(certificate.settling), "encloses", lambda *_: np.array([len(steps) > 80])
    )
    centre, radius = np.array([[0.6, 0.2]]), np.array([[0.01, 0.004]])
    with np.errstate(all="ignore"):
        assert sum(len(boxes) for boxes, _ in tubes.follow(certificate.settling, centre, radius))
    times = np.cumsum([step[0] for step in steps])
    directions = np.c_[np.cos(np.arange(40)), np.sin(np.arange(40))]
    used = []
    for corner in [1, 1], [1, -1], [-1, 1], [-1, -1]:
        start = [*(2.5 * (centre + corner * radius)[0]), 0, 0]
        true = solve_ivp(
            velocity(solution), (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-12
        )
        for z, (_, middle, generators) in zip(true.y[:2].T / 2.5, steps, strict=True):
            used.append((directions @ (z - middle) / np.abs(directions @ generators).sum(1)).max())
    assert times[-1] > 1 and min(used) > 0.3 and max(used) < 1


def test_an_inexact_equilibrium_is_stated_honestly():
    """Left to itself the plant rests at 1/3, which the file gives to seven digits."""
    problem = scalar(dynamics={"x": "1 - 3*x + u"}, equilibrium={"x": 0.3333333, "u": 0})
    solution = solved(problem)
    proof, (rest,) = kpi.prove(solution), [solution.problem.equilibrium["x"]]
    miss = abs(1 - 3 * rest) / (3 - solution.control([rest + 1])[0]) / (1 + rest)
    stated = float(" ".join(str(proof).split()).split("to within ")[1].split()[0])
    assert proof.share == 1 and miss <= stated <= 1e4 * max(miss, 1e-16)


def test_trim_and_angles():
    problem = pendulum(
        angles=["angle"], cost={"state": "20*(1 - cos(angle - 2.5)) + rate^2", "control": 1}
    )
    proof = kpi.prove(solved(problem), starts=[[2.5 + 2 * np.pi - 1.5, 0]], effort=0.2)
    assert proof.share > 0.99
    assert proof.covers([[2.5 - 4 * np.pi, 0.1], [2.5 + 2 * np.pi - 1.5, 0]]).all()


def test_named_starts_among_many_states(tmp_path):
    problem = kpi.Problem(
        states={"x": 8},
        controls=["u"],
        parameters={"A": np.eye(8, k=1) - np.eye(8, k=-1) - np.eye(8), "b": np.ones(8)},
        dynamics={"x": "A@x + x^2/2 + b*u"},
        cost={"state": 1, "control": 1},
        region=[-1, 1],
    )
    proof = kpi.prove(solved(problem), starts=[[0.8, -0.8] * 4, [40] * 8])
    proof.save(tmp_path / "proof.json")
    assert proof.covers([[0] * 8, [0.8, -0.8] * 4, [40] * 8]).tolist() == [True, True, False]
    assert kpi.check(tmp_path / "proof.json")


@pytest.mark.parametrize(
    "keys",
    [
        {"sample_time": 0.01},
        {"sample_time": 0.01, "delay": 0.01},
        {"parameters": {"a": 1}, "dynamics": {"x": "-a*x + u"}, "uncertainty": {"a": [0.5, 2]}},
    ],
)
def test_a_loop_that_is_not_the_ideal_one_is_refused(keys):
    with pytest.raises(kpi.InputError, match=f"{[*keys][-1]}.* cannot be proved"):
        kpi.prove(solved(scalar(**keys)))


def test_a_sensor_that_agrees_with_the_state_only_on_the_region_is_refused():
    with pytest.raises(kpi.InputError, match=r"outputs.* cannot be proved"):
        kpi.prove(solved(scalar(outputs={"y": "max(min(x, 1), -1)"})))


def test_states_on_a_sphere_are_refused():
    problem = kpi.Problem(
        states=["c", "s"],
        controls=["u"],
        dynamics={"c": "-s*u", "s": "c*u"},
        cost={"state": 1, "control": 1},
        equilibrium={"c": 1},
        region={"c": [0.7, 1.1], "s": [-0.5, 0.5]},
    )
    with pytest.raises(kpi.InputError, match="sphere"):
        kpi.prove(solved(problem))


def test_no_covered_start_is_past_a_state_limit():
    proof = kpi.prove(solved(scalar(limits={"x": [-2, 0.5]})), starts=[[0.6]], effort=0.05)
    x = np.linspace(-3, 3, 6001)[:, None]
    assert not proof.covers(x)[(x[:, 0] >= 0.5) | (x[:, 0] <= -2)].any()
    assert proof.share > 0.7 and proof.counterexample is None
    assert "keeps the state limits" in " ".join(str(proof).split())
    assert "1 of the named starts reach a state's limit" in proof.notes[0]


def test_a_start_is_named_in_full():
    """1000.996 is proved, and 1001 is lost."""
    keys = {"limits": [-0.997, 0.997], "region": [998, 1002], "equilibrium": {"x": 1000}}
    solution = solved(scalar(dynamics={"x": "x - 1000 + u"}, **keys))
    words = " ".join(str(kpi.prove(solution, starts=[[1000.996], [1001]], effort=0.1)).split())
    assert "x = 1000.996 is proved" in words and "x = 1001 is not proved" in words


def test_bad_requests_are_refused(oscillator):
    coded = kpi.Problem.from_functions(
        lambda x, u: u - x,
        states=["x"],
        controls=["u"],
        cost={"state": 1, "control": 1},
        region=[-1, 1],
    )
    with pytest.raises(kpi.InputError, match="Python function"):
        kpi.prove(kpi.solve(coded))
    for keys in {"effort": 0}, {"effort": "1"}, {"starts": [[1, 2, 3]]}, {"starts": [np.nan, 0]}:
        with pytest.raises(kpi.InputError, match=next(iter(keys))):
            kpi.prove(oscillator[0], **keys)


@pytest.mark.parametrize(
    "basis",
    [{"degree": 8}, {"tamed": 4}, {"rbf": 12}, ["x^2", "x^4"], {"grid": 31}, {"directions": 1}],
    ids=str,
)
def test_each_basis_is_proved_as_it_is_exported(basis):
    solution = kpi.solve(scalar(dynamics={"x": "x^3 + u"}, region=[-0.8, 0.8]), basis=basis)
    system, z = System(answer_of(solution)), np.linspace(-1.6, 1.6, 200)[None]
    with np.errstate(all="ignore"):
        model = system.velocity(Taylor.box(Space(1, 3), z, np.full(z.shape, 1e-3)))
    true = (0.8 * z[0]) ** 3 + solution.control(0.8 * z.T)[:, 0]
    assert (np.abs(0.8 * model.terms[0, 0] - true) <= 0.8 * model.error[0] + 1e-9).all()
    assert np.median(model.error) < 1e-6 and kpi.prove(solution, effort=0.1).share == 1


def test_a_network_that_was_never_bent_is_proved():
    solution = kpi.solve(linear([[0, 1], [-1, -1]], [[0], [1]]), solver="optima")
    assert not answer_of(solution).basis.projection.any()
    assert kpi.prove(solution, effort=0.1).share == 1


def test_covered_starts_keep_a_limit_that_others_reach_later():
    """A start within the limit on speed may still pass it on the way."""
    problem = kpi.Problem(
        states=["x", "v"],
        controls=["u"],
        dynamics={"x": "v", "v": "-4*x - 0.2*v + u"},
        cost={"state": 1, "control": 1},
        limits={"v": [-1, 1], "u": [-0.3, 0.3]},
        region={"x": [-1, 1], "v": [-0.9, 0.9]},
    )
    solution = solved(problem)
    proof = kpi.prove(solution, effort=0.05)
    starts = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [1, 0.99]

    def rate(t, flat):
        x, v = flat.reshape(2, -1)
        return np.r_[v, -4 * x - 0.2 * v + solution.control(np.c_[x, v])[:, 0]]

    path = solve_ivp(rate, (0, 5), starts.T.ravel(), max_step=0.01)
    fastest, covered = np.abs(path.y[300:]).max(axis=1), proof.covers(starts)
    assert (fastest > 1).mean() > 0.2 and 0.9 < fastest[covered].max() < 1


def test_a_set_is_fitted_among_four_states():
    """Near rest a fit can fail in a cone too thin for samples, or seem to fail by the 1e-8."""
    dynamics = {
        "x": "1e-8 - 1.08*x - 0.56*y + 0.97*z - 0.24*p + 1.32*u - 0.75*sin(2*p)*y + 0.45*x*abs(x)",
        "y": "1.22*x + 0.09*y + z + 2.37*p + 0.27*u - 0.11*sin(2*z)*z - 0.31*sin(2*y)*p",
        "z": "-1.83*x - 0.11*y + 0.65*z - 1.07*p - 1.53*u - 0.97*(exp(x) - 1 - x) + 0.48*p^3",
        "p": "-0.74*x + 0.48*y - 0.08*z - 1.25*p - 0.89*u + 0.71*z*abs(z) + 0.14*(exp(p) - 1 - p)",
    }
    problem = kpi.Problem(
        states=[*dynamics],
        controls=["u"],
        dynamics=dynamics,
        cost={"state": 1, "control": 1},
        equilibrium=dict.fromkeys("xyzpu", 0),
        region=[-0.5, 0.5],
    )
    assert kpi.prove(solved(problem), effort=0.1).share > 0.9
