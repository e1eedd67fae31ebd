import control
import numpy as np
import pytest
from support import PENDULUM, pendulum

import kpi

A, B = np.array([[0, 1], [2, -0.5]]), np.array([[0, 0.3], [1, 1]])
KEYS = {"cost": {"state": [3, 1], "control": 2}, "region": [-1, 1]}


def test_a_state_space_gives_lqr_and_closes_the_loop_with_default_labels():
    plant = control.ss(A, B, np.eye(2), 0)
    solution = kpi.solve(kpi.Problem.from_control(plant, **KEYS))
    K, P, poles = control.lqr(plant, np.diag([3, 1]), 2 * np.eye(2))
    assert pytest.approx(-K) == solution.control(np.eye(2)).T
    assert solution.value([1, 1]) == pytest.approx(P.sum())
    loop = control.interconnect([plant, solution.to_control()], inplist=["u[0]"], outlist=["y[0]"])
    assert np.sort(loop.linearize([0, 0], [0]).poles()) == pytest.approx(np.sort(poles), rel=1e-5)


@pytest.mark.parametrize(
    "wires",
    [
        [["controller.x[0]", "plant.y[0]"], ["controller.x[1]", "plant.y[1]"]],
        [["controller.x", "plant.y"]],
        [["controller.y[0:2]", "plant.y"]],
    ],
)
def test_the_controller_can_be_wired_by_the_labels_of_the_states_too(wires):
    plant = control.ss(A, B, np.eye(2), 0, name="plant")
    controller = kpi.solve(kpi.Problem.from_control(plant, **KEYS)).to_control()
    connections = [*wires, ["plant.u", "controller.u"]]
    loop = control.interconnect(
        [plant, controller], connections=connections, inplist=["plant.u[0]"], outlist=["plant.y[0]"]
    )
    poles = control.lqr(plant, np.diag([3, 1]), 2 * np.eye(2))[2]
    assert np.sort(loop.linearize([0, 0], [0]).poles()) == pytest.approx(np.sort(poles), rel=1e-5)


def test_an_output_that_bears_the_label_of_another_state_keeps_it():
    plant = control.ss(A, B, [[0, 1], [1, 0]], 0, outputs=["x[0]", "x[1]"])
    controller = kpi.solve(kpi.Problem.from_control(plant, **KEYS)).to_control()
    assert controller.find_inputs(["x[1]", "x[0]"]) == [0, 1]


def test_the_controller_listens_to_the_outputs_that_are_the_states():
    C = [[0, 1], [1, 1], [1, 0]]
    for outputs, heard in (None, ["y[2]", "y[0]"]), (["x[1]", "sum", "x[0]"], ["x[0]", "x[1]"]):
        problem = kpi.Problem.from_control(control.ss(A, B, C, 0, outputs=outputs), **KEYS)
        assert kpi.solve(problem).to_control().input_labels == heard


def test_a_plant_built_from_parts_is_traced_and_not_called_point_by_point():
    calls = []

    def update(t, x, u, parameters):
        calls.append(t)
        return np.array([x[1], -parameters["g"] * np.sin(x[0]) - x[1] + u[0]])

    arm = control.nlsys(update, lambda t, x, u, p: x[0], states=2, inputs=1, outputs=1)
    arm.params = {"g": 2}
    motor, gear = (
        control.ss(-5, 5, 1, 0),
        control.nlsys(None, lambda t, x, u, p: 3 * u, inputs=1, outputs=1),
    )
    plant = control.feedback(control.series(motor, gear, arm), 0.5)
    problem = kpi.Problem.from_control(plant, cost={"state": 1, "control": 1}, region=[-1, 1])
    x, u = np.split(np.random.default_rng(0).uniform(-1, 1, (500, 4)), [3], axis=1)
    calls.clear()
    rates = problem.dynamics(x, u)
    assert not calls
    assert rates == pytest.approx(
        np.array([plant.dynamics(0, *at) for at in zip(x, u, strict=True)])
    )


def test_an_input_can_be_named_as_the_disturbance():
    plant = control.ss(A, B, np.eye(2), 0, states=["a", "b"], inputs=["gust", "flap"])
    problem = kpi.Problem.from_control(plant, disturbances=["gust"], gamma=5, **KEYS)
    assert (problem.states, problem.controls) == (("a", "b"), ("flap",))
    assert problem.dynamics([1, 2], [3], [4]) == pytest.approx(A @ [1, 2] + B @ [4, 3])


def test_a_nonlinear_system_is_solved_and_brought_to_rest():
    def update(t, x, u, parameters):
        return np.array([x[1], -parameters["g"] * np.sin(x[0]) - 0.5 * x[1] + u[1] + 2 * u[0]])

    names = ["angle", "rate"]
    plant = control.nlsys(
        update, None, states=names, outputs=names, inputs=["wind", "torque"], params={"g": 9.81}
    )
    keys = {key: PENDULUM[key] for key in ("cost", "equilibrium", "region")}
    problem = kpi.Problem.from_control(plant, disturbances="wind", gamma=np.inf, **keys)
    assert problem.dynamics([0, 0], [1], [1]) == pytest.approx([0, 3])
    solution, twin = (
        kpi.solve(p, basis={"degree": 6}, sampling="region") for p in (problem, pendulum())
    )
    assert solution.coefficients == pytest.approx(twin.coefficients, abs=1e-7)
    controller = solution.to_control()
    assert (controller.input_labels, controller.output_labels) == (names, ["torque"])
    loop = control.interconnect([plant, controller], inplist=["wind"], outlist=names)
    response = control.input_output_response(loop, np.linspace(0, 6, 30), 0, [2.1, -0.5])
    assert response.outputs[:, -1] == pytest.approx([2.5, 0], abs=5e-3)


@pytest.mark.parametrize(
    ("system", "keys", "words"),
    [
        (control.tf(1, [1, 1]), {}, "control.ss"),
        (control.ss(A, B, np.eye(2), 0, dt=0.1), {}, "discrete time"),
        (control.ss(A, B, np.eye(2), 0), {"disturbances": ["w"]}, "no input 'w'"),
        (control.ss(A, B, np.eye(2), 0), {"controls": ["u[0]"]}, "'u1' is under neither"),
    ],
)
def test_what_does_not_fit_is_refused(system, keys, words):
    with pytest.raises(kpi.InputError, match=words):
        kpi.Problem.from_control(system, **KEYS | keys)
