"""Proofs against closed forms and SciPy's integrator, and the ways in which a check must fail."""

import ast
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import linear, pendulum, scalar

import kpi
from kpi.cli import main
from kpi.proof.checker import file, tubes
from kpi.proof.checker.levels import RejectedError
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import Taylor
from kpi.proof.proof import checked
from kpi.solution.solution import answer_of

QUADRATIC = {"basis": {"degree": 2}, "solver": "series"}
# With its control at the limit, x' = x - 1 has a second equilibrium: the basin is |x| < 1.
SATURATED = {"dynamics": {"x": "x + u"}, "limits": [-1, 1], "region": [-2, 2]}
# Van der Pol's oscillator in reverse, with a feeble control: the basin ends at a cycle.
REVERSED = {
    "states": ["x", "y"],
    "controls": ["u"],
    "disturbances": ["w"],
    "dynamics": {"x": "-y", "y": "x + (x^2 - 1)*y + u + w"},
    "cost": {"state": 1, "control": 50},
    "gamma": 4,
    "region": [-2.5, 2.5],
}


def solved(problem):
    with warnings.catch_warnings(action="ignore"):  # some are meant to lose part of their region
        return kpi.solve(problem, **QUADRATIC)


@pytest.fixture(scope="module")
def oscillator(tmp_path_factory):
    solution = solved(kpi.Problem(**REVERSED))
    proof = kpi.prove(solution, starts=[[1.9, 0], [2.5, 2.5]], effort=0.06)
    path = tmp_path_factory.mktemp("proof") / "proof.json"
    proof.save(path)
    return solution, proof, path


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


def change_coefficient(content):
    content["solution"]["coefficients"]["y^2"] *= -30


def change_plant(content):
    content["solution"]["problem"]["dynamics"]["y"] = "x + (1.3*x^2 - 1)*y + u + w"


def raise_level(content):
    content["settling"]["level"] *= 1.3


def raise_storage_level(content):
    content["storage"]["level"] *= 1.3  # a little higher may well be true


def raise_funnel_level(content):
    content["funnel"]["level"] += 2


def dent_funnel(content):
    table = content["funnel"]["coefficients"]
    table[int(np.argsort(table)[len(table) // 2])] = min(table) / 2


def shrink_inner_set(content):
    content["settling"]["level"] *= 1e-3


def change_function(content):
    content["settling"]["coefficients"][1] += 3


def drop_box(content):
    content["settling"]["tree"] = content["settling"]["tree"][:-1]


def merge_boxes(content):
    content["settling"]["tree"] = "011...."


def drop_tree(content):
    content["settling"]["tree"] = ""


def widen_core(content):
    content["settling"]["core"] = 1.0


def drop_shells(content):
    content["settling"]["shells"] = 1


def add_lost_box(content):
    content["boxes"] = [[0.95, 0.95, 1e-6, 1e-6]]


def drop_set(content):
    content["settling"] = None


def raise_share(content):
    content["claims"]["share"] += 0.001


def raise_energy(content):
    content["claims"]["energy"] *= 1.001


def lower_gamma(content):
    content["claims"]["gamma"] = 1.0


def claim_start(content):
    content["claims"]["starts"].append([2.5, 2.5])


def rewritten(path, change, folder):
    content = json.loads(path.read_text())
    change(content)
    content["digest"] = file.digest(content["solution"])
    (folder / "changed.json").write_text(json.dumps(content))
    return folder / "changed.json"


def test_a_true_proof_passes(oscillator, tmp_path):
    assert kpi.check(rewritten(oscillator[2], lambda content: None, tmp_path)) is True


@pytest.mark.parametrize(
    "change",
    [
        *(change_coefficient, change_plant, raise_level, raise_storage_level, change_function),
        *(drop_box, merge_boxes, drop_tree, widen_core, drop_shells, add_lost_box, drop_set),
        *(lower_gamma, raise_funnel_level, dent_funnel, shrink_inner_set),
    ],
)
def test_a_false_certificate_fails_whatever_it_claims(oscillator, change, tmp_path, monkeypatch):
    path = rewritten(oscillator[2], change, tmp_path)
    assert kpi.check(path) is False
    monkeypatch.setattr(file, "require", lambda *_: None)  # the mathematics alone must refuse it
    with pytest.raises(RejectedError), np.errstate(all="ignore"):
        sum(file.read(path)[0].check())


@pytest.mark.parametrize("change", [raise_share, raise_energy, claim_start])
def test_a_claim_beyond_the_certificate_fails(oscillator, change, tmp_path):
    assert kpi.check(rewritten(oscillator[2], change, tmp_path)) is False


def test_any_edit_to_the_solution_is_named(oscillator, tmp_path):
    (tmp_path / "p.json").write_text(
        oscillator[2].read_text().replace("(x^2 - 1)", "(x^2 - 1.0001)")
    )
    assert "has been changed" in checked(tmp_path / "p.json")


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("settling.order", 10**6),
        ("settling.degree", 12),
        ("settling.level", float("nan")),
        ("settling.level", "1"),
        ("settling.core", 0.3),
        ("settling.frame", [[1.0], [1.0]]),
        ("settling.tree", "0" * 5_000_000),
        ("settling.tree", "0x."),
        ("boxes", [[0.0, 0.0, -1.0, 1.0]]),
        ("claims.gamma", None),
        ("claims.starts", [[0.0, 0.0]] * 1001),
        ("funnel.cells", 7),
        ("solution.problem.parameters", {"a": "a.csv"}),
        ("proof_format", 2),
        ("solution", []),
        ("solution.problem.dynamics.x", "__import__('os').getpid()"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_malformed_proof_is_refused(oscillator, place, value, tmp_path):
    def change(content):
        *parents, last = place.split(".")
        for parent in parents:
            content = content[parent]
        content[last] = value

    with pytest.raises(kpi.InputError, match=r"changed\.json"):
        kpi.check(rewritten(oscillator[2], change, tmp_path))


def test_other_files_are_refused(oscillator, tmp_path):
    oscillator[0].save(tmp_path / "solution.json")
    (tmp_path / "deep.json").write_text("[" * 100_000)
    with (tmp_path / "huge.json").open("wb") as sparse:
        sparse.truncate(10**9)
    messages = {
        "solution": "not a proof",
        "deep": "damaged",
        "huge": "limit",
        "no": "cannot be read",
    }
    for name, message in messages.items():
        with pytest.raises(kpi.InputError, match=message):
            kpi.check(tmp_path / f"{name}.json")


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


def test_the_commands(tmp_path, capsys):
    solved(scalar()).save(tmp_path / "solution.json")
    assert main(["prove", str(tmp_path / "solution.json"), "--start=-3"]) == 0
    assert main(["check", str(tmp_path / "proof.json")]) == 0
    assert capsys.readouterr().out.count("The start x = -3 is proved to settle.") == 2
    assert (tmp_path / "proof.png").stat().st_size > 5000
    assert main(["check", str(rewritten(tmp_path / "proof.json", raise_share, tmp_path))]) == 4
    assert main(["prove", str(tmp_path / "solution.json"), "--start", "1,2"]) == 2
    assert (
        main(
            ["prove", *[str(tmp_path / "solution.json"), "--out"], str(tmp_path / "solution.json")]
        )
        == 2
    )


def test_the_checker_imports_nothing_of_the_search():
    for path in Path(file.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        assert not any("search" in n.module for n in nodes if isinstance(n, ast.ImportFrom))


def test_boxes_cannot_aim_at_the_points_that_measure_the_share(oscillator):
    certificate = file.read(oscillator[2])[0]
    centres = certificate.system.frame.to_scaled(certificate.points[:2000])
    forged = replace(certificate, centres=centres, radii=np.full(centres.shape, 1e-9))
    with np.errstate(all="ignore"):
        assert forged.covers(certificate.points[:2000]).all()
        assert forged.share < certificate.share + 0.02


def test_a_grid_controller_is_proved_as_it_is_exported():
    solution = kpi.solve(scalar(dynamics={"x": "x^3 + u"}, region=[-2, 2]), basis={"grid": 31})
    system, z = System(answer_of(solution)), np.linspace(-1.6, 1.6, 200)[None]
    with np.errstate(all="ignore"):
        model = system.velocity(Taylor.box(Space(1, 3), z, np.full(z.shape, 1e-3)))
    true = (2 * z[0]) ** 3 + solution.control(2 * z.T)[:, 0]
    assert (np.abs(2 * model.terms[0, 0] - true) <= 2 * model.error[0] + 1e-9).all()
    assert np.median(model.error) < 1e-6 and kpi.prove(solution, effort=0.1).share == 1
