"""Vectors, array parameters and starts, and the files that hold them."""

import math
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import kpi
from kpi.problem.files.array_files import read_array
from kpi.problem.problem import model_of

A, B = np.array([[-1.5, 2, 0], [0, -1, 0.25], [1, 0, 0.5]]), np.array([[0.0], [0], [1]])
KEYS = {
    "states": {"x": 3},
    "controls": {"u": 1},
    "parameters": {"A": A, "B": B, "r": [1, 2, "6/2"]},
    "dynamics": {"x": "A@x + B@u"},
    "cost": {"state": "sum(r*x^2)", "control": 0.5},
    "region": [-1, 1],
}
x, r = np.array([0.3, -0.2, 0.5]), np.array([1, 2, 3])


def problem(**changes):
    return kpi.Problem(**KEYS | changes)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("-A@(x^2)/2 + r*x*exp(-0.1*x)", -A @ x**2 / 2 + r * x * np.exp(-0.1 * x)),
        ("x@A + x2*A@x", x @ A + x[1] * A @ x),
        ("(A@A - 2*A)@x - (x@A@x)*r", (A @ A - 2 * A) @ x - x @ A @ x * r),
        ("sum(x)*max(x, r/10) + x1", x.sum() * np.maximum(x, r / 10) + x[0]),
        ("B*x + B*(B@x) + sin(r)*x", B[:, 0] * (x + x[2]) + np.sin(r) * x),
    ],
)
def test_expressions_mean_what_numpy_means(rate, expected):
    assert problem(dynamics={"x": f"{rate} + u"}).dynamics(x, [0]) == pytest.approx(expected)


def test_vectors_mix_with_numbers_and_may_have_a_mass_matrix():
    mixed = problem(
        states=["s", {"x": 3}],
        dynamics=["A@x' = x + s", "s' = u1 + x3'"],
        region={"x2": [-5, 5], "x": ["-r", "r"], "s": [-1, 1]},
        limits={"u": [-1, 1]},
    )
    assert mixed.states == ("s", "x1", "x2", "x3") and mixed.controls == ("u1",)
    assert [high for _, high in mixed.region.values()] == [1, 1, 5, 3]
    rate = np.linalg.solve(A, x + 2)
    assert mixed.dynamics([2, *x], [1]) == pytest.approx([1 + rate[2], *rate])


def test_a_field_of_256_states_stays_a_matrix():
    laplacian = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (256, 256))
    field = problem(
        states={"x": 256},
        parameters={"A": laplacian},
        dynamics={"x": "A@x - x^3 + u"},
        cost={"state": "sum(x^2 + x^4)", "control": 1},
    )
    game = model_of(field).game
    assert len(game.velocity.nodes) < 30
    assert np.array_equal(game.linearisation.A, laplacian.toarray())
    assert np.array_equal(game.linearisation.Q, np.eye(256))


def test_a_solution_holds_its_array_files(tmp_path):
    np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    np.save(tmp_path / "B.npy", B[:, 0])
    (tmp_path / "starts.csv").write_text("X3,x1 [m],x2,note\n0.5,0.3,-0.2,hard\n0,1,0,\n")
    (tmp_path / "problem.yaml").write_text(
        "states: {x: 3}\ncontrols: u\nparameters: {A: A.csv, B: B.npy, Q: [1, 2, 3]}\n"
        "dynamics: {x: A@x + B@u}\ncost: {state: Q, control: 0.5}\nstarts: starts.csv\n"
    )
    given = kpi.Problem.from_file(tmp_path / "problem.yaml")
    for path in [*tmp_path.iterdir()]:
        path.unlink()
    kpi.solve(pickle.loads(pickle.dumps(given))).save(tmp_path / "solution.json")
    solution = kpi.Solution.load(tmp_path / "solution.json")
    P = scipy.linalg.solve_continuous_are(A, B, np.diag(r), 0.5)
    assert solution.value(x) == pytest.approx(x @ P @ x)
    assert model_of(solution.problem).starts.tolist() == [[*x], [1, 0, 0]]
    assert set(solution.problem.region.values()) == {(-0.2, 1)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dynamics": {"x": "A@x1"}}, r"dynamics.x: .*shapes \(3, 3\) and \(1,\)"),
        ({"dynamics": {"x": "r*A@x"}}, r"shapes \(3,\) and \(3, 3\).*bracket"),
        ({"dynamics": {"x": "A*x1"}}, r"\(3, 3\) must be constant"),
        ({"dynamics": {"x": "A"}}, r"shape \(3, 3\), and must have the shape \(3,\)"),
        ({"dynamics": {"x": "x[0]"}}, "first entry of a vector x is x1"),
        ({"dynamics": {"x": "u", "x2": "u"}}, "dynamics.x2: this state has a rate already"),
        ({"dynamics": {"x": "x/(r - 1)"}}, "not a finite real number"),
        ({"cost": {"state": "x^2", "control": 1}}, r"cost.state: has the shape \(3,\).*sum"),
        ({"cost": {"state": 1, "control": "A"}}, r"shape \(3, 3\) do not fit.*\(1, 1\)"),
        ({"parameters": {"A": [[1, 2], [3]]}}, r"parameters.A: .*shapes \(2,\) and \(1,\)"),
        ({"parameters": {"A": "gone.csv"}}, "parameters.A: gone.csv: cannot be read"),
        ({"parameters": {"A": np.zeros((1001, 1000))}}, "1,001,000, and the limit"),
        ({"parameters": {"x2": 1}}, "'x2' is already declared"),
        ({"states": {"x": 10**9}}, "states: the count is 1,000,000,000, and the limit is 300"),
        ({"states": {"x": 2.5}}, "the size of 'x' must be a whole number"),
        ({"starts": [[1, 2], [3, 4]]}, r"starts: has the shape \(2, 2\).*\(rows, 3\)"),
        ({"region": None}, "region: this key is missing. Add it, or give 'starts'"),
    ],
)
def test_a_wrong_shape_or_size_is_named(changes, words):
    with pytest.raises(kpi.InputError, match=words):
        problem(**changes)


@pytest.mark.parametrize(
    "content",
    [
        b"1.5,-2\n3,4e-1",
        b"\xef\xbb\xbfsep=;\r\n1,5;-2;\r\n3;0,4;\r\n;;\r\n",
        "# Größe\na\tb\n1.5\t−2\n3\t0.4\n".encode("utf-16"),
        b"% saved\n   1.5000D+00  -2.0000D+00\n   3.0   .4  % last\n",
        b",0,1\n0,1.5,-2\n1,3,0.4\n",
        b'"","V1","V2"\n"1",1.5,-2\n"2",3,0.4\n',
        b'The matrix\n\nname, a, b\nx, "1,5", -2\ny, 3, "0,4"\n',
        b"1.5, -2\r3, 0.4\r",
    ],
)
def test_text_from_any_program_is_read(content, tmp_path):
    (tmp_path / "A.csv").write_bytes(content)
    assert read_array(tmp_path, "A.csv", "A").tolist() == [[1.5, -2], [3, 0.4]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"1,2\n3\n4,5", "row 2 has 1 cell"),
        (b"1,2\n3,\n", "row 2, column 2"),
        (b"1,2x\n3,4\n", "row 1, column 2: '2x'"),
        (b"nan,nan\n3,4\n", "row 1, column 1"),
        (b"1,5;2\n3.5;4\n", "both points and commas"),
        (b"1e999\n2\n", r"entry \(1, 1\) is not finite"),
        (b"#DIV/0!,2\n3,4\n", "row 1, column 1: '#DIV"),
        (b"1,234;2\n3;4\n", "may group thousands"),
        ("10³,2\n3,4\n".encode(), r"row 1, column 1: '10\^3'"),
        (b"1.5kg\n2\n", "row 1, column 1: '1.5kg'"),
        (b"about -1.5\n2\n", "row 1, column 1"),
        (b"a,b\n", "holds no numbers"),
        (b"", "holds no numbers"),
    ],
)
def test_damaged_text_is_refused(content, words, tmp_path):
    (tmp_path / "A.csv").write_bytes(content)
    with pytest.raises(kpi.InputError, match=f"A.csv: .*{words}"):
        read_array(tmp_path, "A.csv", "A")


@pytest.mark.parametrize(
    "header",
    [
        "v,x1\n",
        "v,x1\nm/s,m\n",
        "Starts of x1\nV [m/s], X_1 [m]\n[m/s],[m]\n",
        "# v,x1\n",
        "v,x1,note\n",
        "# v [m/s] x1 [m]\n# drawn at random\n",
    ],
)
def test_a_header_orders_the_starts_wherever_it_stands(header, tmp_path):
    (tmp_path / "starts.csv").write_text(f"{header}1,2\n3,4\n")
    assert read_array(tmp_path, "starts.csv", "starts", ["x1", "v"]).tolist() == [[2, 1], [4, 3]]


def test_a_header_that_names_only_some_states_is_refused_but_a_comment_may(tmp_path):
    (tmp_path / "starts.csv").write_text("v,y\nm/s,m\n1,2\n")
    with pytest.raises(kpi.InputError, match="no one column 'x'"):
        read_array(tmp_path, "starts.csv", "starts", ["x", "v"])
    (tmp_path / "starts.csv").write_text("# v last\n1,2\n")
    assert read_array(tmp_path, "starts.csv", "starts", ["x", "v"]).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "rows"),
    [("0,1,2\n1.5,1,1\n2,2,2", 2), ("0.0,1.0,2.0\n1.5,1,1\n2,2,2", 3), ("0,1,2\n1,1,1\n2,2,2", 3)],
)
def test_a_start_is_not_taken_for_the_header_that_pandas_writes(text, rows, tmp_path):
    (tmp_path / "starts.csv").write_text(text)
    assert len(read_array(tmp_path, "starts.csv", "starts", ["a", "b", "c"])) == rows


def test_an_npy_file_with_its_line_ends_converted_is_refused(tmp_path):
    np.save(path := tmp_path / "A.npy", A)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(kpi.InputError, match="text mode"):
        read_array(tmp_path, "A.npy", "A")


def test_a_state_that_is_at_rest_in_every_start_is_still_checked():
    keys = {"states": ["x", "v"], "controls": "u", "starts": [[1, 0], [-0.5, 0]]}
    keys["cost"] = {"state": lambda x: 1 - math.cos(x[0]) + x[1] ** 2, "control": 1}
    called = kpi.Problem.from_functions(
        lambda x, u: [x[1], math.sin(x[0]) + u[0]], outputs=["x", "v"], **keys
    )
    assert called.dynamics([0.5, 0.25], [1]) == pytest.approx([0.25, math.sin(0.5) + 1])
    assert np.allclose(model_of(called).game.linearisation.A, [[0, 1], [1, 0]], atol=1e-7)
    with pytest.raises(kpi.InputError, match="v: not periodic"):
        kpi.Problem(dynamics={"x": "v", "v": "u + x*v"}, angles=["x"], **keys)


def test_binary_files_give_the_array_of_that_name_and_are_never_unpickled(tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", {"A": scipy.sparse.csc_matrix(A), "B": B, "C": 1j})
    np.savez(tmp_path / "model.npz", A=A.astype(">f4"), B=B)
    for file in "model.mat", "model.npz":
        assert np.array_equal(read_array(tmp_path, file, "A"), A)
        with pytest.raises(kpi.InputError, match="no array named 'Q'"):
            read_array(tmp_path, file, "Q")
    with pytest.raises(kpi.InputError, match="Give real numbers"):
        read_array(tmp_path, "model.mat", "C")
    np.save(tmp_path / "A.npy", A.astype(object))
    (tmp_path / "B.npy").write_bytes(pickle.dumps(B))
    for file in "A.npy", "B.npy":
        with pytest.raises(kpi.InputError, match="holds Python objects"):
            read_array(tmp_path, file, "A")
