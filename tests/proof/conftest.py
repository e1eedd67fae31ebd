import pytest
from proved import REVERSED, solved

import kpi


@pytest.fixture(scope="session")
def oscillator(tmp_path_factory):
    solution = solved(kpi.Problem(**REVERSED))
    proof = kpi.prove(solution, starts=[[1.9, 0], [2.5, 2.5]], effort=0.06)
    path = tmp_path_factory.mktemp("proof") / "proof.json"
    proof.save(path)
    return solution, proof, path
