import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import SCALAR, pendulum

import kpi
from kpi.bases import KINDS, kind_of
from kpi.solution.file import FORMAT, from_content

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parent / "fixtures"
STORED = {
    f"{path.parent.name}/{name}": expected
    for path in sorted(FIXTURES.glob("format_*/expected.json"))
    for name, expected in json.loads(path.read_bytes()).items()
}
STATES = np.random.default_rng(0).uniform([2, -1], [3, 1], (20, 2))


@pytest.mark.parametrize(
    "basis",
    [
        {"degree": 5},
        {"rbf": 12},
        {"grid": 20},
        ["cos(angle - 2.5)", "rate^2", "rate*sin(angle - 2.5)"],
    ],
)
def test_a_saved_solution_is_the_same_solution(basis, tmp_path):
    problem = pendulum(disturbances=["w"], gamma=np.inf, limits=[None, 17])
    solution = kpi.solve(problem, basis=basis, tolerance=0.01)
    solution.save(tmp_path / "new" / "solution.json")
    loaded = kpi.Solution.load(tmp_path / "new" / "solution.json")
    for twin in (loaded, pickle.loads(pickle.dumps(solution))):
        assert twin.control(STATES).tolist() == solution.control(STATES).tolist()
        assert twin.value(STATES).tolist() == solution.value(STATES).tolist()
        assert (str(twin), twin.history) == (str(solution), solution.history)
        assert (twin.settings, twin.attempts) == (solution.settings, solution.attempts)
    json.loads((tmp_path / "new" / "solution.json").read_text(), parse_constant=pytest.fail)


def test_the_coefficients_are_those_of_the_terms_as_named():
    solution = kpi.solve(pendulum(), basis={"degree": 4}, sampling="region")
    names = {"angle": STATES[:, 0], "rate": STATES[:, 1]}
    total = sum(c * eval(t.replace("^", "**"), names) for t, c in solution.coefficients.items())
    assert solution.value(STATES) == pytest.approx(total)


def test_the_printed_law_is_the_controller():
    solution = kpi.solve(pendulum(), basis={"degree": 3}, sampling="region")
    law = " ".join(str(solution).split("torque = ")[1].split("Note:")[0].split())
    printed = eval(law.replace("^", "**"), {"angle": STATES[:, 0], "rate": STATES[:, 1]})
    assert solution.control(STATES)[:, 0] == pytest.approx(printed, abs=1e-4)


def test_a_law_that_must_not_be_clipped_says_so():
    keys = {"controls": ["u", "v"], "dynamics": {"x": "-x + u + v"}, "limits": [-0.1, 0.1]}
    for weight, clipped in ([2, 1], True), ([[2, 0.5], [0.5, 1]], False):
        problem = kpi.Problem(**SCALAR | keys | {"cost": {"state": 1, "control": weight}})
        text = str(kpi.solve(problem, basis={"degree": 2}, sampling="region"))
        assert ("held within" in text, "do not clip" in text) == (clipped, not clipped)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_solution_still_gives_the_same_controller(name):
    """These files stand for what users have stored. Never write them anew."""
    solution, expected = kpi.Solution.load(FIXTURES / f"{name}.json"), STORED[name]
    for method in ("value", "control", "disturbance"):
        found = getattr(solution, method)(expected["states"])
        assert found == pytest.approx(np.array(expected[method]), rel=1e-9, abs=1e-12)
    assert "V = " in str(solution)
    if "steps" in expected:
        found = [*map(solution.controller().step, expected["readings"])]
        assert found == pytest.approx(np.array(expected["steps"]), rel=1e-6)


def test_every_kind_of_basis_is_stored_in_todays_format():
    files = (FIXTURES / f"{name}.json" for name in STORED if name.startswith(f"format_{FORMAT}/"))
    assert {kind_of(json.loads(file.read_bytes())["basis"]) for file in files} == {*KINDS.values()}


def test_a_file_opens_whatever_its_solver_would_now_say_to_its_problem(tmp_path):
    source = FIXTURES / "format_2" / "limited.json"
    content = json.loads(source.read_bytes())
    content["settings"] |= {"solver": "projection", "sampling": "region"}
    (tmp_path / "s.json").write_text(json.dumps(content))
    loaded = kpi.Solution.load(tmp_path / "s.json")
    assert loaded.coefficients == content["coefficients"]


def test_a_stored_proof_still_holds():
    assert kpi.check(FIXTURES / "format_2" / "proof.json")


def test_a_solved_equilibrium_may_have_had_other_round_off_where_it_was_saved(tmp_path):
    source = FIXTURES / "format_2" / "polynomial.json"
    here = kpi.Solution.load(source)
    stored = json.loads(source.read_bytes())["equilibrium"]["y"]
    text = source.read_text().replace(f"{stored:.16g}", f"{stored + 1e-13:.16g}")
    (tmp_path / "s.json").write_text(text)
    assert json.loads(text)["coefficients"].keys() != here.coefficients.keys()
    assert kpi.Solution.load(tmp_path / "s.json").coefficients == here.coefficients


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 3}, "format 3.*Upgrade"),
        ({"format": "1"}, "not a solution file"),
        ({"coefficients": None}, "damaged.*coefficients"),
        ({"coefficients": {"x^2": 1}}, "coefficients"),
        ({"coefficients": {"x^2": float("nan")}}, "damaged.*finite"),
        ({"basis": {"degree": 2, "rbf": 12}}, "damaged.*wrong shapes"),
        ({"basis": {"degree": 10**9}}, "damaged.*limit"),
        ({"basis": {"expressions": ["__import__('os').mkdir('made')"]}}, "damaged"),
        ({"basis": {}}, "damaged.*basis"),
        ({"history": []}, "damaged.*history"),
        ({"problem": {"states": 3}}, "damaged.*problem"),
        ({"equilibrium": {"angle": 0, "rate": 0, "torque": 0}}, "damaged.*equilibrium"),
        ({"learned": {"dynamics": 3}}, "damaged.*learned"),
        ({"settings": {"seed": "x"}}, "damaged.*settings"),
        ({"settings": {"initial_control": {"poles": [-1]}}}, "damaged.*settings.*1 poles"),
    ],
)
def test_a_damaged_file_is_refused(change, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = json.loads((FIXTURES / "format_1" / "radial.json").read_text())
    Path("s.json").write_text(json.dumps(content | change))
    with pytest.raises(kpi.InputError, match=f"s.json: .*{words}"):
        kpi.Solution.load("s.json")
    assert not Path("made").exists()


@pytest.mark.parametrize("key", ["coefficients", "history", "notes", "attempts"])
def test_a_list_of_junk_is_refused_at_its_first_entry(key):
    content = json.loads((FIXTURES / "format_2" / "tamed.json").read_bytes())
    with pytest.raises(kpi.InputError, match=key) as caught:
        from_content(content | {key: [[]] * 9})
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "content", [b"", b'{"format": 1, "sta', b"[]", b"\xff\x00\xfe", b"[" * 10**5]
)
def test_what_is_no_solution_is_refused(content, tmp_path):
    (tmp_path / "s.json").write_bytes(content)
    with pytest.raises(kpi.InputError, match=r"s\.json: is (damaged|not a solution)"):
        kpi.Solution.load(tmp_path / "s.json")


def test_a_function_cannot_be_saved_or_exported_and_the_old_file_stays(tmp_path):
    keys = {key: value for key, value in SCALAR.items() if key != "dynamics"}
    solution = kpi.solve(kpi.Problem.from_functions(lambda x, u: u - x, **keys))
    (tmp_path / "kept.c").write_text("old")
    with pytest.raises(kpi.InputError, match="Python function cannot be saved"):
        solution.save(tmp_path / "kept.c")
    with pytest.raises(kpi.InputError, match="Python function cannot be exported"):
        kpi.export(solution, tmp_path / "kept.c")
    assert (tmp_path / "kept.c").read_text() == "old"
