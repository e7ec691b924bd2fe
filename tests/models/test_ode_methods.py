"""The accuracy of OdeModel's integration: both methods, switches, tables and constraints."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import gammainc

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.models.systems import PUBLISHED, SMOOTH, SWITCHED, measure_error
from toolkit.errors import ErrorCode
from toolkit.models.compiler.fixed_step import call_function
from toolkit.models.ode.rosenbrock import RosenbrockKernel
from toolkit.models.ode.sparse_lu import SparseLu
from toolkit.models.ode.taylor import TaylorKernel
from toolkit.models.ode.workspace import VALUE_SLOT

TIME = np.linspace(0, 10, 201)


def solve(rates, initial, time=TIME, **options):
    """Return every variable of equations without parameters, as an array (variables, time)."""
    model = tk.OdeModel(lambda t, x, p: rates(t, x), initial, {}, **options)
    return tk.simulate(model, time, list(initial)).to_dataarray().values


@pytest.fixture(params=["Taylor", "Rosenbrock"])
def solve_with_each_method(request):
    """`solve`, where an extra state that is very stiff selects the Rosenbrock method."""
    if request.param == "Taylor":
        return solve

    def solve_stiff(rates, initial, **options):
        def compute_rates(t, x):
            return rates(t, x) | {"stiff": -1e9 * x.stiff}

        return solve(compute_rates, initial | {"stiff": 0}, **options)[:-1]

    return solve_stiff


def take_one_step(kernel, time, values, step_size):
    """Return the kernel's workspace after one step, whatever its error."""
    workspace = kernel.create_workspace()
    workspace.variables["value"] = np.array(values)[:, None]
    workspace.lanes["time"], workspace.lanes["max_end"] = time, time + step_size
    workspace.lanes["step_size"] = workspace.lanes["min_step_size"] = step_size
    for address in kernel.entries.prepare, kernel.entries.step:
        call_function(address, workspace.memory)
    return workspace


@pytest.mark.parametrize("name", [*SMOOTH, *SWITCHED])
def test_batch_matches_solve_ivp_and_the_closed_form(name):
    problem = (SMOOTH | SWITCHED)[name]
    model, draws = problem.build_model(), problem.draw_parameters(11)
    actual = model.run(problem.time, list(model.signals), draws).values[10]
    values = {key: column[10] for key, column in draws.items()}
    assert measure_error(actual, problem.solve_with_scipy(values)) < 1e-8
    if problem.closed_form:
        expected = problem.closed_form(problem.time, SimpleNamespace(**values))
        assert measure_error(actual[0], expected) < 1e-9


@pytest.mark.parametrize("name", PUBLISHED)
def test_standard_stiff_problem_gives_its_published_values(name):
    assert PUBLISHED[name].measure_error() < 1e-8


def test_rosenbrock_method_has_order_5_and_its_polynomial_order_4():
    def compute_solution(t):
        return np.array([1 / (2 - np.sin(t)), np.cos(t) / (2 - np.sin(t))])

    model = tk.OdeModel(
        lambda t, x, p: {"y": x.y * x.z},
        {"y": 0.5, "z": 0.5},
        {},
        constraints=lambda t, x, p: {"z": x.z**3 - (x.y * np.cos(t)) ** 3},
    )
    kernel = RosenbrockKernel(model._solver.system.equations, 0, 1)
    errors = []
    for step_size in (0.04, 0.02):
        workspace = take_one_step(kernel, 0.3, compute_solution(0.3), step_size)
        end = workspace.variables["end_value"][0, 0]
        middle = np.polyval(workspace.variable_slots[0, VALUE_SLOT:, 0][::-1], 0.5)
        errors.append([end, middle] - compute_solution(0.3 + step_size * np.array([1, 0.5]))[0])
    # The error of one step is one order higher than the method.
    assert (np.log2(abs(errors[0] / errors[1])) - 1 > [4.6, 3.6]).all()


def test_taylor_coefficients_are_those_of_each_function():
    functions = {
        "exp": np.exp,
        "log": lambda t: np.log(1 + t),
        "sqrt": lambda t: np.sqrt(1 + t + t * t),
        "trigonometric": lambda t: np.sin(t * t) * np.cos(t) + np.arctan(t / 2),
        "tanh": lambda t: np.tanh(t) / (2 - t),
        "power": lambda t: (1 + t) ** 1.7 + (2 + t) ** t + 2**t,
    }
    model = tk.OdeModel(
        lambda t, x, p: {name: function(t) for name, function in functions.items()},
        dict.fromkeys(functions, 0),
        {},
    )
    kernel = TaylorKernel(model._solver.system.equations, 0)
    actual = take_one_step(kernel, 0.2, [0] * 6, 0.5).variable_slots[:, VALUE_SLOT + 1 :, 0]
    # Cauchy's integral formula gives the coefficients, as a Fourier series on a circle.
    circle = 0.2 + 0.5 * np.exp(2j * np.pi * np.arange(128) / 128)
    expected = np.array(
        [np.fft.fft(function(circle))[:16].real / 128 for function in functions.values()]
    )
    np.testing.assert_allclose(actual, 0.5 * expected / np.arange(1, 17), atol=1e-14)


@pytest.mark.parametrize("precision", [1e-4, 1e-7, 1e-12])
def test_error_follows_the_precision(solve_with_each_method, precision):
    y, _ = solve_with_each_method(
        lambda t, x: {"y": x.v, "v": -x.y}, {"y": 1, "v": 0}, precision=precision
    )
    assert measure_error(y, np.cos(TIME)) < 5 * precision


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_error_does_not_depend_on_the_units_of_the_states(solve_with_each_method, scale):
    def compute_rates(t, x):
        return {"y": 30 * scale * x.v, "v": -30 / scale * x.y}

    y, v = solve_with_each_method(compute_rates, {"y": scale, "v": 0})
    assert (
        measure_error(np.array([y / scale, v]), np.array([np.cos(30 * TIME), -np.sin(30 * TIME)]))
        < 1e-8
    )


def test_growth_from_a_tiny_seed_keeps_its_timing(solve_with_each_method):
    [n] = solve_with_each_method(lambda t, x: {"n": 8 * x.n * (1 - x.n)}, {"n": 1e-20})
    assert measure_error(n, 1 / (1 + 1e20 * np.exp(-8 * TIME))) < 1e-8


def test_long_chain_of_lags_starts_from_rest(solve_with_each_method):
    def compute_rates(t, x):
        values = [np.where(t > 1, 1.0, 0.0), *x]
        return {f"d{k}": 5 * (values[k] - values[k + 1]) for k in range(20)}

    values = solve_with_each_method(compute_rates, {f"d{k}": 0 for k in range(20)})
    expected = gammainc(np.arange(1, 21)[:, None], 5 * np.maximum(TIME - 1, 0))
    assert measure_error(values, expected) < 1e-9


def test_equilibrium_that_holds_only_to_round_off_stays_at_rest(solve_with_each_method):
    def compute_rates(t, x):
        return {"angle": 314 * x.slip, "slip": 0.8 - 1.7 * np.sin(x.angle) - abs(x.slip)}

    angle, slip = solve_with_each_method(compute_rates, {"angle": math.asin(0.8 / 1.7), "slip": 0})
    assert np.ptp(angle) < 1e-13 and np.ptp(slip) < 1e-13


@pytest.mark.parametrize("time_constant", [1e-4, 1e-9, 1e-13, 1e-15, 1e-20])
def test_stiff_lag_follows_a_step(time_constant):
    def compute_rates(t, x):
        return {
            "fast": (np.where(t > 1, 1.0, 0.0) - x.fast) / time_constant,
            "slow": x.fast - x.slow,
        }

    _, slow = solve(compute_rates, {"fast": 0, "slow": 0})
    expected = np.where(TIME > 1, 1 - np.exp(1 - TIME) / (1 - time_constant), 0)
    assert measure_error(slow, expected) < 1e-9


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: np.where((t > 5.01) & (t < 5.0101), 1.0, 0.0), 1e-4),
        (lambda t: np.maximum(0, 1 - abs(t - 5.013) / 1e-3), 1e-3),
        (lambda t: t * t - 6.6 * t + 10.89 < 1e-6, 2e-3),
        (lambda t: np.exp(-(((t - 5.013) / 1e-6) ** 2)) > 0.5, 2e-6 * np.sqrt(np.log(2))),
        (lambda t: 1 / (t - 4.321) > 1e5, 1e-5),
        (lambda t: t % 0.5 < 0.125, 2.5),
        (lambda t: np.sin(2 * np.pi * t) > 0.999, 10 * np.arccos(0.999) / np.pi),
        (
            lambda t: np.cos(t * t / 20 - 2) > 1 - 1e-7,
            np.ptp(np.sqrt(40 + 20 * np.arccos(1 - 1e-7) * np.array([-1, 1]))),
        ),
        (
            lambda t: np.maximum(np.sin(100 * np.pi * t) - 0.7, 0),
            10 * (np.sqrt(0.51) - 0.7 * np.arccos(0.7)) / np.pi,
        ),
        (lambda t: np.interp(t, [1, 2, 2, 4], [0, 1, 3, 0]), 3.5),
        (lambda t: np.interp(7 - t, [1, 1.001, 1.002], [0, 1, 0]), 1e-3),
        (lambda t: np.interp(t * t, [4, 4, 4.004001, 4.004001], [0, 1, 1, 0]), 1e-3),
        (lambda t: np.interp(t % 2, [1, 1.5, 2], [0, 1, 0]), 2.5),
        (lambda t: np.exp(-(((t - 5.013) / 0.03) ** 2)), 0.03 * np.sqrt(np.pi)),
        (lambda t: np.tanh((t - 4) / 1e-4), 2.0),
        (lambda t: 1 / (1 + np.exp((4 - t) / 1e-3)), 6.0),
        (lambda t: np.sqrt(t), 2 / 3 * 10**1.5),
    ],
)
def test_pulse_is_found_in_a_system_at_rest(solve_with_each_method, pulse, area):
    [y] = solve_with_each_method(lambda t, x: {"y": pulse(t)}, {"y": 0})
    assert y[-1] == pytest.approx(area, rel=1e-7)


def test_step_finds_a_smooth_pulse_that_is_very_short():
    [y] = solve(lambda t, x: {"y": np.exp(-(((t - 5.013) / 2e-4) ** 2))}, {"y": 0}, step=5e-4)
    assert y[-1] == pytest.approx(2e-4 * np.sqrt(np.pi), rel=1e-7)


def test_pulse_from_a_state_is_found_within_a_step(solve_with_each_method):
    def compute_rates(t, x):
        return {"clock": 1, "y": np.where(abs(x.clock - 5.013) < 1e-5, 1.0, 0.0)}

    assert solve_with_each_method(compute_rates, {"clock": 0, "y": 0})[1, -1] == pytest.approx(2e-5)


def test_diode_that_conducts_briefly_in_each_cycle_is_followed(solve_with_each_method):
    def compute_rates(t, x):
        return {"v": np.maximum(np.sin(100 * np.pi * t) - x.v, 0) / 0.01 - x.v / 20}

    actual = solve_with_each_method(compute_rates, {"v": 0}, time=TIME / 5)
    assert measure_error(actual, solve(compute_rates, {"v": 0}, TIME / 5, step=1e-4)) < 1e-8


def test_state_stops_at_its_non_windup_limit(solve_with_each_method):
    def compute_rates(t, x):
        return {"y": np.where((x.y >= 0.5) & (np.cos(t) > 0), 0.0, np.cos(t))}

    [y] = solve_with_each_method(compute_rates, {"y": 0}, time=TIME / 2)
    expected = np.where(
        np.pi / 2 > TIME / 2, np.minimum(np.sin(TIME / 2), 0.5), np.sin(TIME / 2) - 0.5
    )
    assert measure_error(y, expected) < 1e-9


def test_table_of_a_state_is_followed_through_its_knots(solve_with_each_method):
    knots = np.linspace(-1, 1, 1001)

    def compute_rates(t, x):
        return {"y": x.v, "v": -x.y, "area": np.interp(x.y, knots, knots**2) * x.v}

    y, _, area = solve_with_each_method(compute_rates, {"y": 0, "v": 1, "area": 0})
    assert measure_error(area, y**3 / 3 + y * 0.002**2 / 6) < 1e-8


def test_tank_empties_and_stays_empty():
    [level] = solve(lambda t, x: {"level": -np.sqrt(np.maximum(x.level, 0))}, {"level": 4})
    assert measure_error(level, np.maximum(2 - TIME / 2, 0) ** 2) < 1e-9


def test_dry_friction_sticks_and_is_flagged(solve_with_each_method):
    time = TIME * 0.33  # a short slide, because each step of it is 2e-6 of the record
    with assert_warning(ErrorCode.LOW_PRECISION, "np.tanh"):
        [v] = solve_with_each_method(
            lambda t, x: {"v": 0.5 - 1.5 * np.sign(x.v)}, {"v": 3}, time=time
        )
    assert measure_error(v, np.maximum(3 - time, 0)) < 1e-4


def test_algebraic_variable_is_accurate_between_steps_and_jumps_at_a_switch():
    def compute_constraints(t, x, p):
        source = np.sin(20 * t) + np.where(t > 2, 3, 0) - np.where(t >= 5, 4, 0)
        return {"z": np.arctan(x.z - source)}  # undamped Newton steps diverge on this

    [z] = solve(lambda t, x: {}, {"z": 10}, constraints=compute_constraints)
    assert measure_error(z, np.sin(20 * TIME) + 3 * (TIME > 2) - 4 * (TIME >= 5)) < 1e-9


def test_limiter_in_an_algebraic_loop():
    def compute_constraints(t, x, p):
        return {"z": x.z - np.clip(3 * (np.sin(t) - x.z), -0.5, 0.5)}

    [z] = solve(lambda t, x: {}, {"z": 0}, constraints=compute_constraints)
    assert measure_error(z, np.clip(0.75 * np.sin(TIME), -0.5, 0.5)) < 1e-9


def test_constraints_whose_pivots_pass_through_zero():
    def compute_constraints(t, x, p):
        cos, sin = np.cos(x.angle), np.sin(x.angle)
        return {"d": sin * x.d + cos * x.q, "q": cos * x.d - sin * x.q - 1}

    _, d, q = solve(
        lambda t, x: {"angle": 1}, {"angle": 0, "d": 0, "q": 0}, constraints=compute_constraints
    )
    assert measure_error(np.array([d, q]), np.array([np.cos(TIME), -np.sin(TIME)])) < 1e-9


def test_step_with_a_zero_pivot_has_an_error_that_rejects_it():
    matrix = np.array([[1.0, 2.0], [-3.0, -4.0]])  # stable, though its first pivot can vanish
    model = tk.OdeModel(
        lambda t, x, p: {
            name: row[0] * x.a + row[1] * x.b for name, row in zip("ab", matrix, strict=True)
        },
        {"a": 0, "b": 0},
        {},
    )
    kernel = RosenbrockKernel(model._solver.system.equations, 0, 2)
    for offset in (0.0, 1e-15, 1e-12):
        workspace = take_one_step(kernel, 0.0, [1.0, 1.0], (1 + offset) / 0.21193756319429014)
        assert not workspace.lanes["error"][0] <= 1
    values = solve(
        lambda t, x: {"a": x.a + 2 * x.b, "b": -3 * x.a - 4 * x.b}, {"a": 1, "b": 1}, TIME * 1e5
    )
    assert (
        measure_error(values, np.array([expm(matrix * t).sum(axis=1) for t in TIME * 1e5]).T) < 1e-9
    )


def test_sparse_lu_solves_with_and_without_pivoting():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.3)
    matrix[range(6), range(6)] = 10
    matrix[range(6, 12), range(6, 12)] = 0
    matrix[range(6, 12), np.roll(range(6, 12), 1)] = 1
    rows = {i: {j: entry for j, entry in enumerate(row) if entry} for i, row in enumerate(matrix)}
    solution = SparseLu(rows, range(6, 12), lambda value: value).solve(np.arange(12.0))
    np.testing.assert_allclose(
        [solution[k] for k in range(12)], np.linalg.solve(matrix, np.arange(12))
    )


def test_higher_index_is_refused_with_the_name_of_the_variable():
    def compute_rates(t, x):
        return {"a": x.u, "b": x.v, "u": -x.tension * x.a, "v": -x.tension * x.b - 9.81}

    with assert_error(ErrorCode.INVALID_MODEL, "'tension'"):
        solve(
            compute_rates,
            {"a": 1, "b": 0, "u": 0, "v": 0, "tension": 0},
            constraints=lambda t, x, p: {"tension": x.a**2 + x.b**2 - 1},
        )


@pytest.mark.parametrize(
    ("constraint", "time"),
    [(lambda x: x.z**2 + 1, "0 s"), (lambda x: x.z**2 - x.y, "4 s")],
    ids=["no solution", "impasse"],
)
def test_singular_constraint_is_reported_with_its_variable_and_time(constraint, time):
    def compute_constraints(t, x, p):
        return {"other": x.other - 1, "z": constraint(x)}

    with assert_error(ErrorCode.NOT_CONVERGED, "'z'", f"t = {time}"):
        solve(lambda t, x: {"y": -1}, {"y": 4, "other": 0, "z": 3}, constraints=compute_constraints)


def test_dependent_constraints_are_reported():
    def compute_constraints(t, x, p):
        return {"a": x.a + x.b - t, "b": 2 * x.a + 2 * x.b - 1}

    with assert_error(ErrorCode.NOT_CONVERGED, "t = 0 s"):
        solve(lambda t, x: {}, {"a": 0, "b": 0}, constraints=compute_constraints)


def test_stiff_lag_is_accurate_to_the_resolution_of_a_large_time():
    start = 1.7e9  # adjacent floats are 2e-7 s apart

    def compute_rates(t, x):
        return {"fast": ((t > start + 1) - x.fast) / 1e-5, "slow": x.fast - x.slow}

    _, slow = solve(compute_rates, {"fast": 0, "slow": 0}, start + TIME, start_time=start)
    assert measure_error(slow, np.where(TIME > 1, 1 - np.exp(1 - TIME) / (1 - 1e-5), 0)) < 1e-5
