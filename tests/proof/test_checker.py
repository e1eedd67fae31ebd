"""The ways in which a check must fail."""

import ast
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from proved import solved
from support import scalar

import kpi
from kpi.cli import main
from kpi.proof.checker import file
from kpi.proof.checker.levels import RejectedError
from kpi.proof.proof import checked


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
    (tmp_path / "twice.json").write_text('{"claims": {"share": 1},' + oscillator[2].read_text()[1:])
    with (tmp_path / "huge.json").open("wb") as sparse:
        sparse.truncate(10**9)
    messages = {
        "solution": "not a proof",
        "deep": "damaged",
        "twice": "given twice",
        "huge": "limit",
        "no": "cannot be read",
    }
    for name, message in messages.items():
        with pytest.raises(kpi.InputError, match=message):
            kpi.check(tmp_path / f"{name}.json")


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
