"""Config files, run names, cache keys and the comparison, without starting Snakemake."""

import io
import signal
from importlib import metadata
from pathlib import Path

import psutil
import pytest
from studies import CONFIG, REPOSITORY, Study

from kpi import InputError
from kpi.pipeline import solve_quietly
from kpi.solution.comparison import compare
from kpi.solution.figures import CAPTIONS
from workflow.scripts.planning import sources
from workflow.scripts.planning.config import choose_config, expand, read_config, run_names
from workflow.scripts.planning.plan import DEFAULT_CONFIG, FIGURES
from workflow.scripts.planning.plan import TIMED as STAGES
from workflow.scripts.planning.planner import make_plan
from workflow.scripts.running.cache import lock
from workflow.scripts.running.pool import Pool

ALL = " ".join(STAGES)
SOLVE = "iterate evaluate"


@pytest.fixture
def here(tmp_path, monkeypatch) -> Study:
    study = Study.write(tmp_path / "study")
    monkeypatch.chdir(study.folder)
    return study


def plan():
    return make_plan(DEFAULT_CONFIG)


def planned_runs():
    return [*plan().runs.values()]


@pytest.mark.parametrize(
    ("file", "old", "new", "rerun"),
    [
        ("game", "-x + k*u + w", "w + 2.0*u - x", ""),
        ("game", "state: 1", "state: [[1.0]]", ""),
        ("game", "[-1, 1]", "{x: [-2/2, 1]}", ""),
        ("game", "[-1, 1]", "[-1, 2]", ALL),
        ("game", "k: 2", "k: 3", f"generator {SOLVE}"),
        ("game", "state: 1", "state: k*x^2 + x^4", f"cost {SOLVE}"),
        ("game", "control: 1", "control: k", SOLVE),
        ("game", "gamma: 5", "limits: [-1, 1]", SOLVE),
        ("game", "gamma: 5", "equilibrium: {x: 0.5}", f"lift generator cost {SOLVE}"),
        ("game", "gamma: 5", "exact_value: x^2", "evaluate"),
        ("game", "x", "y", SOLVE),
        ("config", "{degree: 2}", "{degree: 2}, seed: 0, generator: exact", ""),
        ("config", "{degree: 2}", "{degree: 2}, seed: 1", ALL),
        ("config", "{degree: 2}", "{degree: 2}, tolerance: 1e-3", SOLVE),
        ("config", "{degree: 2}", "{degree: 2}, initial_control: [-x]", SOLVE),
        ("config", "{degree: 2}", "[x^2]", f"lift generator cost {SOLVE}"),
        ("config", "starts: 20", "starts: 21", "evaluate"),
        ("logged", "gain_terms: [1]", "gain_terms: [1], hold: linear", ALL),
        ("logged", "[x], gain", "[x, x^2], gain", f"generator {SOLVE}"),
        ("logged", "[log.csv]", "['*.csv']", ""),
        ("logged", "[log.csv]", "[log.csv], columns: {x: u, u: x}", ALL),
        ("logged", "control: 1", "control: 2", SOLVE),
        ("logged", "region:", "limits: [-2, 2]\nregion:", SOLVE),
        ("logged", "region:", "delay: 0.05\nregion:", f"generator {SOLVE}"),
    ],
)
def test_an_edit_changes_the_keys_of_the_stages_that_read_it(here, file, old, new, rerun):
    index = -1 if file == "logged" else 0
    before = planned_runs()[index].jobs
    here.edit(f"config/{file}.yaml", old, new)
    after = planned_runs()[index].jobs
    assert [stage for stage in STAGES if after[stage].key != before[stage].key] == rerun.split()


def test_runs_that_differ_in_gamma_or_seed_share_a_grid_and_those_that_differ_in_cost_do_not(here):
    here.edit("config/game.yaml", "-x + k*u", "x^3 + k*u")
    Path("config/config.yaml").write_text(
        "experiments: {a: {problem: game.yaml, sweep: {cost.control: [1, 2], gamma: [2, 5], "
        "seed: [0, 1]}}}"
    )
    keys = [{run.jobs[stage].key for run in planned_runs()} for stage in STAGES]
    assert [*map(len, keys)] == [2, 2, 2, 2, 8, 8]


@pytest.mark.parametrize(
    "sweep", ["limits: [{x: [-2, 2]}, {x: [-3, 3]}]", "cost: [x^2 + u^2 + x*u, x^2 + u^2 - x*u]"]
)
def test_a_grid_is_not_shared_across_state_limits_or_cross_terms(here, sweep):
    here.edit("config/game.yaml", "-x + k*u", "x^3 + k*u")
    DEFAULT_CONFIG.write_text(f"experiments: {{a: {{problem: game.yaml, sweep: {{{sweep}}}}}}}")
    first, second = (run.jobs for run in planned_runs())
    assert first["cost"].key != second["cost"].key


def test_limits_that_move_the_trim_change_the_generator(here):
    here.edit("config/game.yaml", "[u]", "[u, v]")
    here.edit("config/game.yaml", "k*u", "u + v + 1")
    here.edit("config/config.yaml", "gamma: [0.1, 2, 5]", "limits.u: [[-3, 1], [-2, 1], [-0.2, 1]]")
    wide, narrower, binding = (run.jobs["generator"] for run in planned_runs()[:3])
    assert wide is narrower is not binding


def test_a_library_is_known_by_its_version_under_whatever_name_it_is_installed():
    assert sources._version("flint") == metadata.version("python-flint")


@pytest.mark.parametrize(
    ("file", "content", "rerun"),
    [("k.csv", "gain\n2.0\n", ""), ("k.csv", "3", f"generator {SOLVE}"), ("starts.csv", "1", ALL)],
)
def test_an_array_file_enters_the_keys_by_its_numbers(here, file, content, rerun):
    here.edit("config/game.yaml", "k: 2", "k: k.csv")
    here.edit("config/game.yaml", "region:", "starts: starts.csv\nregion:")
    Path("config/k.csv").write_text("2")
    Path("config/starts.csv").write_text("0.5\n-1")
    before = planned_runs()[0].jobs
    Path("config", file).write_text(content)
    after = planned_runs()[0].jobs
    assert [stage for stage in STAGES if after[stage].key != before[stage].key] == rerun.split()


@pytest.mark.parametrize(
    ("setting", "stage"), [("basis: [x^k]", "lift"), ("initial_control: [-k*x]", "iterate")]
)
def test_a_parameter_inside_a_method_setting_is_part_of_its_key(here, setting, stage):
    here.edit("config/game.yaml", "k*u", "u")
    block = f"{{problem: game.yaml, method: {{{setting}}}, sweep: {{parameters.k: [2, 4]}}}}"
    DEFAULT_CONFIG.write_text(f"experiments: {{a: {block}}}")
    first, second = (run.jobs for run in planned_runs())
    assert next(name for name in STAGES if first[name] is not second[name]) == stage


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("figures:", "figure:", "unknown key 'figure'. Did you mean 'figures'?"),
        ("figures: false", "sweep: {seed: [1]}", "unknown key 'sweep'"),
        ("figures: false", "stray: {problem: game.yaml}", "unknown key 'stray'"),
        ("  game:", "  game: {}\n  game:", "line 4: the key 'game' is repeated from line 3"),
        ("game.yaml", "gone.yaml", "experiments.game.problem: config/gone.yaml: cannot be read"),
        ("{gamma:", "{gama:", "sweep: 'gama' is no problem or method key. Did you mean 'gamma'?"),
        ("{gamma:", "{parameters.kk:", "has no parameter 'kk'. Did you mean 'k'?"),
        ("{gamma:", "{region.x:", "'region' holds no keys"),
        ("{gamma:", "{cost.contrl:", "unknown key 'contrl'. Did you mean 'control'?"),
        ("[0.1, 2, 5]", "2", "sweep.gamma: expected a list"),
        ("[0.1, 2, 5]", "[5, 5.0]", "sweep.gamma: 5 is listed twice"),
        ("[0.1, 2, 5]", "[2, -1]", "with gamma = -1: config/game.yaml: gamma: must be positive"),
        ("sampling: region", "generator: difference", "method: time_step: the generator"),
        ("{degree: 2}", "[x^2, 2*x^2]", "basis: the terms are linearly dependent"),
        ("starts: 20", "start: 20", "evaluation: unknown key 'start'"),
        (
            "gamma: [0.1, 2, 5]",
            ", ".join(f"{key}: {[*range(1, 101)]}" for key in ("gamma", "seed", "samples")),
            "the number of runs is 1,000,001, and the limit is 10,000",
        ),
    ],
)
def test_a_bad_config_names_the_place_and_the_mend(here, old, new, message):
    here.edit("config/config.yaml", old, new)
    with pytest.raises(InputError) as caught:
        plan()
    assert str(caught.value).startswith("config/config.yaml: ")
    assert message in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_in_any_encoding_gives_the_same_plan(here, encoding):
    before = plan()
    DEFAULT_CONFIG.write_bytes(CONFIG.replace("0.1", "1e-1").replace("\n", "\r\n").encode(encoding))
    assert plan() == before


def test_a_sweep_sets_problem_method_and_evaluation_keys_in_every_combination(here):
    sweep = "cost.control: [1, 1/4], basis.degree: [2, 4], evaluation.seed: [7]"
    here.edit("config/config.yaml", "gamma: [0.1, 2, 5]", sweep)
    runs = planned_runs()[:-1]
    assert len({run.jobs["iterate"].key for run in runs}) == len(runs) == 4
    assert runs[0].name == "game-basis.degree=2,cost.control=1,evaluation.seed=7"
    given = runs[-1].jobs["publish"].arguments
    assert (given["basis"], given["evaluation"]["seed"]) == ({"degree": 4}, 7)
    assert given["numbers"]["cost.control"] == 0.25


def test_the_benchmark_config_is_valid_and_leaves_the_method_to_the_solver(here):
    runs = make_plan(REPOSITORY / "config/benchmarks.yaml").runs.values()
    given = {run.name: run.jobs["iterate"].arguments["method"] for run in runs}
    assert given.pop("spring_chain") == {"basis": {"degree": 4}}
    assert list(given.values()) == [{}] * 11


def test_every_default_run_converges():
    path = REPOSITORY / DEFAULT_CONFIG
    runs = list(expand(read_config(path, {}), path))
    assert sum(run.problem.keys.data is not None for run in runs) == 1
    for run in runs:
        solution = solve_quietly(run.problem, run.method.settings.model_dump())
        assert solution.status == "converged", run.name


def test_run_names_are_distinct_and_stay_inside_their_folder():
    experiments = ["a", "A", "a/b", "a:b", "..", "", "-rf", "é" * 300, "é" * 301, "a-k=1"]
    points = [(name, {}) for name in experiments] + [("a", {"k": 1}), ("a", {"k": "1"})]
    names = run_names(points)
    assert len({name.casefold() for name in names}) == len(points)
    for name in names:
        assert Path(name).name == name
        assert name[0] not in ".-=+@"
        assert len(name.encode()) < 255


def test_keys_for_a_users_own_rules_pass_and_are_named(here, capsys):
    before = plan()
    here.append("config/config.yaml", "report_title: Gusts\n")
    Path("mine.yaml").write_text("dpi: 300")
    assert plan() == before
    given = {"colour": "red", "figures": True}
    assert choose_config([Path("mine.yaml")], given) == (DEFAULT_CONFIG, {"figures": True})
    assert choose_config([Path("mine.yaml"), DEFAULT_CONFIG], {})[0] == DEFAULT_CONFIG
    notes = capsys.readouterr().err
    assert all(f"your own rules: {key}" in notes for key in ("report_title", "dpi", "colour"))
    with pytest.raises(InputError, match="not merged"):
        choose_config([DEFAULT_CONFIG], {"file": "config/config.yaml"})
    with pytest.raises(InputError, match="unknown key 'states'"):  # a problem file, by mistake
        make_plan(*choose_config([Path("config/game.yaml")], {}))


def test_every_figure_can_be_a_target():
    assert {*FIGURES} == {*CAPTIONS}


def test_a_second_sweep_in_one_folder_is_refused(here):
    with lock(), pytest.raises(InputError, match="a sweep is running"):
        lock()


def test_code_or_a_log_that_changes_during_a_sweep_caches_nothing(here):
    planned = plan()
    pool = Pool(planned.sources | {"kpi.stages.lift": "as it was before an edit"})
    game, logged = planned_runs()[0].jobs, planned_runs()[-1].jobs
    here.edit("config/log.csv", "\n0.00,0,", "\n0.00,0.001,")
    try:
        assert pool.run(game["sample"]).done
        assert "the logs changed" in pool.run(logged["sample"]).message
        assert "kpi.stages.lift was edited" in pool.run(game["lift"]).message
    finally:
        pool.close()
    assert not logged["sample"].output.exists()
    assert not game["lift"].output.exists()


def test_the_comparison_shows_the_order_the_failures_and_names_as_text():
    def record(step, status="converged"):
        metrics = {"coefficient_error": 3 * step**2} if status == "converged" else {}
        about = {"experiment": r"$\nonsense$", "run": "a", "status": status, "verified": True}
        swept = {"time_step": step, "kind": "$a_b_c$"} | ({} if metrics else {"kind": "other"})
        return about | {"swept": swept, "settings": swept, "metrics": metrics}

    figure = compare([record(0.1), record(0.01), record(0.001), record(1, "not_converged")])
    figure.savefig(io.BytesIO())
    (axes,) = figure.axes
    assert list(axes.lines[0].get_ydata()) == pytest.approx([3e-6, 3e-4, 3e-2])
    assert [text.get_text() for text in axes.texts] == ["slope 2.00"]
    assert [1] in [list(line.get_xdata()) for line in axes.lines if line.get_marker() == "x"]


def test_after_ctrl_c_no_waiting_job_starts(here):
    planned = plan()
    pool, first = Pool(planned.sources), planned_runs()[0].jobs
    before = set(psutil.Process().children())
    assert pool.run(first["sample"]).done
    (worker,) = set(psutil.Process().children()) - before
    worker.send_signal(signal.SIGINT)
    assert [pool.run(first["lift"]) for _ in range(2)] == [(False, "interrupted.")] * 2
    assert not first["lift"].output.exists()
