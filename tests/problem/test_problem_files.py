"""Problem files as people save and type them, and the sizes past which they are refused."""

import numpy as np
import pytest

import kpi
from kpi.problem import caps
from kpi.problem.files.yaml_file import parse_yaml

TEXT = """\
# Réglage à 20 °C
states: [y, n]
controls: [on]
parameters: {no: 1e-3}
dynamics:
  y: n
  n: -2*y - no*n + on
cost: {state: [10, 1], control: 1}
region: [-1, 1]
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "plant.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return kpi.Problem.from_file(path)

    return load


FORMS = {
    **{
        name: TEXT.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "cp850")
    },
    "code page with control codes": TEXT.replace("Réglage à", "Ťažisko").encode("cp1250"),
    "stray byte": TEXT.encode() + b"# \xff\n",
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "unicode minus": TEXT.replace("-", "−"),
    "no-break spaces": TEXT.replace(" ", "\xa0"),
    "tabs after colons": TEXT.replace(": ", ":\t"),
    "document marks": f"---\n{TEXT}...\n",
    "merged": TEXT.replace("{state: [10, 1],", "{<<: {state: [10, 1], control: 5},"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_plant(load, form):
    problem = load(FORMS[form])
    assert problem.states + problem.controls == ("y", "n", "on")
    assert problem.region == {"y": (-1, 1), "n": (-1, 1)}
    np.testing.assert_allclose(problem.dynamics([1, 2], [5]), [2, 2.998])


def test_greek_names_and_their_lookalikes(load):
    problem = load(
        "states: [θ, ω]\ncontrols: [τ]\nparameters: {µ: 0.5}\n"
        "dynamics: {θ: ω, ω: −θ³ − μ·ω + π×τ}\ncost: {state: 1, control: 1}\nregion: [−1, 1]"
    )
    np.testing.assert_allclose(problem.dynamics([2, 4], [1]), [4, np.pi - 10])


def test_scalars_mean_what_an_engineer_means():
    values = parse_yaml("[1e-3, 1E3, −2, 010, .5, -.inf, 1:30, off, Y, '7', 2024-01-02, ~]")
    assert values == [1e-3, 1e3, -2, 10, 0.5, -np.inf, "1:30", "off", "Y", "7", "2024-01-02", None]


def with_rate(expression):
    return TEXT.replace("y: n\n", f"y: {expression}\n")


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(30))
WRONG = {
    "line 10: the key 'region' is repeated from line 9": TEXT + "region: [-2, 2]\n",
    "line 8: the key 'n' is repeated from line 7": TEXT.replace("cost:", "  'n': y\ncost:"),
    "line 6: not valid YAML.*indent with spaces": TEXT.replace("  y:", "\ty:"),
    "holds no keys": "# nothing\n",
    "unknown key 'regoin'. Did you mean 'region'": TEXT.replace("region", "regoin"),
    "'Î¸' cannot be a name": TEXT.replace("[y, n]", "[Î¸, n]").encode("cp1252"),
    "aliases written out is 8,589,934,558, and the limit is 500,000": LAUGHS,
    "line 1: the nesting is 41": "a: &a [*a]",
    "nested more than 40 deep": "- " * 1000,
    "size in bytes is 2,000,001": "#" * (caps.FILE_BYTES + 1),
    "length is 20,001": with_rate("n" + "+n" * 10_000),
    "the nesting is 41, and the limit is 40": with_rate("sin(" * 50 + "n" + ")" * 50),
    "nested too deeply": with_rate("(" * 500 + "n" + ")" * 500),
    "exponent is 101": with_rate("n^101"),
    "exponent is 2,500": with_rate("(n^50 + y)^50"),
    "not a finite real number": with_rate("9^9^9^9*n"),
    "states: the count is 301": TEXT.replace("[y, n]", str([f"x{k}" for k in range(301)])),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_files_are_refused(load, message):
    with pytest.raises(kpi.InputError, match=f"plant.yaml: .*{message}"):
        load(WRONG[message])


def test_input_within_the_limits_is_read(load):
    long = load(with_rate("n^100 + " + "sin(" * 10 + "y" + ")" * 10 + " + n" * 300))
    assert long.dynamics([0, 1], [0])[0] == 301


def test_a_basis_too_large_is_refused_with_its_size():
    names = [f"x{k}" for k in range(10)]
    problem = kpi.Problem(
        states=names,
        controls=["u"],
        dynamics={name: f"u - {name}" for name in names},
        cost={"state": 1, "control": 1},
        region=[-1, 1],
    )
    with pytest.raises(kpi.InputError, match="184,745, and the limit is 5,000"):
        kpi.solve(problem, basis={"degree": 10})
