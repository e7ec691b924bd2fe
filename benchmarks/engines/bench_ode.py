"""OdeModel against published values, CVODES and heyoka. The peers need the bench extra.

CVODES runs in CasADi, with its equations compiled by the C compiler. Boehm's model needs
``NFIM_PETAB``: a checkout of Benchmarking-Initiative/Benchmark-Models-PEtab.
"""

import contextlib
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial, reduce
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import least_squares

import toolkit as tk
from benchmarks.engines.ode_problems import SMOOTH_PROBLEMS, STIFF_PROBLEMS
from tests.models.systems import HIRES, PUBLISHED, measure_error

BATCH_SIZE, CHECKED_RUN_COUNT = 64, 2
PRECISIONS = (1e-10, 1e-6)
JIT_OPTIONS = {
    "jit": True,
    "jit_cleanup": False,  # the temporary directory is removed as a whole
    "compiler": "shell",
    "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
}


def measure_seconds(*functions, repeat=4):
    """Return the shortest CPU time of each function.

    The functions alternate, so that a change in load affects all. A short one is called for 30 ms
    at each turn, so that it is timed with warm caches, as a long one is.
    """
    seconds = np.full(len(functions), np.inf)
    for _, index in np.ndindex(repeat, len(functions)):
        times = [time.thread_time()]
        while times[-1] - times[0] < 0.03:
            functions[index]()
            times.append(time.thread_time())
        seconds[index] = min(seconds[index], np.diff(times).min())
    return seconds


@contextlib.contextmanager
def enter_temporary_directory():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as path, contextlib.chdir(path):
        yield


def evaluate_rates(problem, t, states, parameters, math):
    """Return the problem's rates as a list, for another solver's symbols."""
    x = SimpleNamespace(**dict(zip(problem.initial, states, strict=True)))
    p = SimpleNamespace(**dict(zip(problem.parameters, parameters, strict=True)))
    rates = problem.rates(t, x, p, math)
    return [rates[name] for name in problem.initial]


def build_cvodes(problem, tolerance, ranges, **options):
    """Return CVODES as a CasADi function of the parameters, with a tolerance for each range."""
    import casadi

    t, x = casadi.SX.sym("t"), casadi.SX.sym("x", len(problem.initial))
    p = casadi.SX.sym("p", len(problem.parameters))
    # States in units of their range give each an absolute tolerance of its own.
    states = casadi.vertsplit(x * ranges)
    rates = casadi.vertcat(*evaluate_rates(problem, t, states, casadi.vertsplit(p), casadi))
    options |= {"reltol": tolerance, "abstol": tolerance, "max_num_steps": 1_000_000}
    equations = {"t": t, "x": x, "p": p, "ode": rates / ranges}
    integrator = casadi.integrator("cvodes", "cvodes", equations, 0, problem.time, options)
    parameters = casadi.MX.sym("p", p.shape[0])
    solution = integrator(x0=np.array([*problem.initial.values()]) / ranges, p=parameters)["xf"]
    return casadi.Function("solve", [parameters], [casadi.diag(ranges) @ solution])


def run_cvodes(function, columns):
    """Return the states of shape (runs, states, time), from a function mapped over the runs."""
    values = function(columns).full()
    return values.reshape(len(values), columns.shape[1], -1).transpose(1, 0, 2)


def build_heyoka(problem, tolerance, lane_count, **options):
    """Return a function that integrates columns of parameters in heyoka's batch mode."""
    import heyoka

    states = [heyoka.expression(name) for name in problem.initial]
    parameters = [heyoka.par[k] for k in range(len(problem.parameters))]
    rates = evaluate_rates(problem, heyoka.time, states, parameters, heyoka)
    initial = np.outer([*problem.initial.values()], np.ones(lane_count))
    equations = list(zip(states, rates, strict=True))
    integrator = heyoka.taylor_adaptive_batch(equations, initial, tol=tolerance, **options)
    grid = np.outer(problem.time, np.ones(lane_count))

    def run(columns):
        blocks = []
        for first in range(0, columns.shape[1], lane_count):
            integrator.set_time(0.0)
            integrator.state[:] = initial
            integrator.pars[:] = columns[:, first : first + lane_count]
            blocks.append(integrator.propagate_grid(grid)[-1].T)
        return blocks

    return run


def find_tolerance(measure_peer_error, target_error, factor):
    """Return the peer's tightest tolerance that is still less accurate than `target_error`.

    So the peer is never asked for more accuracy than OdeModel delivers.
    """
    tolerance = 1e-2 if target_error > 1e-8 else 1e-6
    while tolerance > 1e-14 and measure_peer_error(tolerance / factor) > target_error:
        tolerance /= factor
    return tolerance, measure_peer_error(tolerance)


def prepare_cvodes(problem, columns, expected, target_error):
    """Return CVODES's fastest batch function at about `target_error`, and its error."""
    ranges, checked = np.ptp(expected[0], axis=1), columns[:, :CHECKED_RUN_COUNT]

    def build_checked_run(tolerance, **options):
        function = build_cvodes(problem, tolerance, ranges, **options).map(CHECKED_RUN_COUNT)
        return partial(run_cvodes, function, checked)

    tolerance, error = find_tolerance(
        lambda tolerance: measure_error(build_checked_run(tolerance)(), expected), target_error, 2
    )
    solvers = ["qr", "csparse", "lapacklu"]
    seconds = measure_seconds(*(build_checked_run(tolerance, linear_solver=s) for s in solvers))
    with enter_temporary_directory():
        options = JIT_OPTIONS | {"linear_solver": solvers[seconds.argmin()]}
        function = build_cvodes(problem, tolerance, ranges, **options).map(BATCH_SIZE)
    return partial(function, columns), error


def prepare_heyoka(problem, columns, expected, target_error):
    """Return heyoka's fastest batch function at about `target_error`, and its error."""

    def measure_peer_error(tolerance):
        run = build_heyoka(problem, tolerance, CHECKED_RUN_COUNT, compact_mode=True, opt_level=0)
        return measure_error(run(columns[:, :CHECKED_RUN_COUNT])[0], expected)

    tolerance, error = find_tolerance(measure_peer_error, target_error, np.e**2)  # one order each
    runs = [
        partial(build_heyoka(problem, tolerance, lane_count, fast_math=True), columns)
        for lane_count in (4, 8, 16)
    ]
    return runs[measure_seconds(*runs).argmin()], error


def compare_batch(problem, prepare_peer, reference_method):
    """Yield each precision, and the times and errors of OdeModel and a peer for one batch."""
    draws = problem.draw_parameters(BATCH_SIZE)
    columns = np.array([*draws.values()])
    expected = np.array(
        [
            problem.solve_with_scipy(
                dict(zip(draws, column, strict=True)), reference_method, 1e-13, 1e-18
            )
            for column in columns.T[:CHECKED_RUN_COUNT]
        ]
    )
    for precision in PRECISIONS:
        model = problem.build_model(precision=precision)
        run = partial(model.run, problem.time, list(problem.initial), draws)
        error = measure_error(run().values[:CHECKED_RUN_COUNT], expected)
        run_peer, peer_error = prepare_peer(problem, columns, expected, error)
        own, peer = measure_seconds(run, run_peer) / BATCH_SIZE * 1e6
        yield (
            precision,
            (
                f"{peer / own:.1f} times faster: {own:.1f} µs a run at an error of {error:.0e}, "
                f"against {peer:.1f} µs at {peer_error:.0e}"
            ),
        )


FIT_START = {k: v * 1.3 ** (-1) ** n for n, (k, v) in enumerate(HIRES.parameters.items())}


def build_fit_case():
    """Return a noisy record of HIRES's states, and its noise. `FIT_START` is 30 % off."""
    problem = HIRES._replace(sample_count=201)
    clean = tk.simulate(problem.build_model(), problem.time, list(problem.initial))
    noise_std = {name: 0.01 * float(np.ptp(signal.values)) for name, signal in clean.items()}
    return problem, tk.add_noise(clean, std=noise_std, seed=0), noise_std


def compare_fit(precision):
    """Return the time of `tk.fit`, against least_squares with CVODES's forward sensitivities.

    Both get the same tolerance, at which CVODES's solution is the less accurate.
    """
    import casadi

    (problem, data, noise_std), start = build_fit_case(), FIT_START
    model = problem.build_model(precision=precision)
    stds, measured = np.array([*noise_std.values()]), data.to_dataarray().values
    parameters = casadi.MX.sym("p", len(start))
    with enter_temporary_directory():
        solve = build_cvodes(problem, precision, 100 * stds, **JIT_OPTIONS)
        residual = casadi.vec(casadi.diag(1 / stds) @ (solve(parameters) - measured))
        compute_residual = casadi.Function("residual", [parameters], [residual])
        jacobian = casadi.jtimes(residual, parameters, casadi.DM.eye(len(start)))
        compute_jacobian = casadi.Function("jacobian", [parameters], [jacobian])

    def fit_with_cvodes():
        initial = np.array([*start.values()])
        solution = least_squares(
            lambda p: compute_residual(p).full().ravel(),
            initial,
            lambda p: compute_jacobian(p).full(),
            x_scale=initial,
        )
        return solution.x, np.sqrt(np.diag(np.linalg.inv(solution.jac.T @ solution.jac)))

    result, (estimates, errors) = tk.fit(model, data, start), fit_with_cvodes()
    own, peer = measure_seconds(partial(tk.fit, model, data, start), fit_with_cvodes) * 1e3
    return (
        f"{peer / own:.1f} times faster: {own:.1f} ms against {peer:.0f} ms. The estimates differ "
        f"by {abs((result['estimate'].values - estimates) / errors).max():.3f} standard errors, "
        f"and those by {abs(result['std'].values / errors - 1).max():.1%}"
    )


def print_first_fit_seconds():
    """Print the CPU time of a new process's first fit, with tracing and compilation."""
    for name in ("OdeModel", "fit"):  # the imports are no part of it
        getattr(tk, name)
    data = xr.Dataset.from_dict(json.load(sys.stdin))
    start = time.process_time()
    tk.fit(HIRES.build_model(), data, FIT_START)
    print(time.process_time() - start)


def measure_first_fit():
    """Return the time of the first fit after installation, of a new model, and of a cached one."""
    data = json.dumps(build_fit_case()[1].to_dict())
    command = [sys.executable, "-c", f"import {__name__} as b; b.print_first_fit_seconds()"]
    seconds = []
    with tempfile.TemporaryDirectory() as directory:
        for kernel_cache in ("first", "second", "second"):
            caches = {
                "NUMBA_CACHE_DIR": directory,
                "NFIM_CACHE": str(Path(directory, kernel_cache)),
            }
            output = subprocess.check_output(
                command, input=data, env=os.environ | caches, text=True
            )
            seconds.append(float(output))
    return (
        "{:.1f} s after installation; {:.1f} s for a new model; {:.1f} s for a cached one".format(
            *seconds
        )
    )


def evaluate_mathml(element, values):
    """Return the value of a MathML element, as far as Boehm's model uses the language."""
    tag = element.tag.rpartition("}")[2]
    if tag == "cn":
        return float("e".join(part.strip() for part in element.itertext()))
    if tag in ("ci", "csymbol"):
        return values[element.text.strip()]
    operator, *operands = element if tag == "apply" else ("math", *element)
    operands = [evaluate_mathml(operand, values) for operand in operands]
    if tag == "math":
        return operands[0]
    name = operator.tag.rpartition("}")[2]
    functions = {"times": np.multiply, "minus": np.subtract, "power": np.power}
    return np.exp(*operands) if name == "exp" else reduce(functions[name], operands)


def measure_boehm_error(directory):
    """Return the largest difference from the simulation that PEtab publishes for Boehm's model."""
    sbml = ElementTree.parse(directory / "model.xml")
    volumes = {
        item.get("id"): float(item.get("size")) for item in sbml.iterfind(".//{*}compartment")
    }
    species = {item.get("id"): item for item in sbml.iterfind(".//{*}species")}
    table = pd.read_csv(directory / "parameters.tsv", sep="\t", index_col="parameterId")
    parameters = table["nominalValue"].to_dict()

    def compute_rates(t, x, p):
        values = volumes | {"t": t} | {k: x[k] for k in species} | {k: p[k] for k in parameters}
        for rule in sbml.iterfind(".//{*}assignmentRule"):
            values[rule.get("variable")] = evaluate_mathml(rule.find("{*}math"), values)
        rates = dict.fromkeys(species, 0.0)
        for reaction in sbml.iterfind(".//{*}reaction"):
            flux = evaluate_mathml(reaction.find(".//{*}math"), values)
            for sign, side in ((-1, "Reactants"), (1, "Products")):
                for item in reaction.find("{*}listOf" + side):
                    name, count = item.get("species"), float(item.get("stoichiometry"))
                    rates[name] += sign * count * flux / volumes[species[name].get("compartment")]
        return rates

    def compute_observables(t, x, p):
        a, b = p.specC17, 1 - p.specC17
        active_a, active_b = x.pApB + 2 * a * x.pApA, x.pApB + 2 * b * x.pBpB
        total_a, total_b = active_a + a * x.STAT5A, active_b + b * x.STAT5B
        return {
            "pSTAT5A_rel": 100 * active_a / total_a,
            "pSTAT5B_rel": 100 * active_b / total_b,
            "rSTAT5A_rel": 100 * total_a / (total_a + total_b),
        }

    initial = {name: float(item.get("initialConcentration")) for name, item in species.items()}
    for assignment in sbml.iterfind(".//{*}initialAssignment"):
        initial[assignment.get("symbol")] = evaluate_mathml(assignment.find("{*}math"), parameters)
    published = pd.read_csv(directory / "simulations.tsv", sep="\t")
    published = published.pivot_table("simulation", "observableId", "time")
    model = tk.OdeModel(compute_rates, initial, parameters, compute_observables)
    result = tk.simulate(model, published.columns, list(published.index))
    return measure_error(result.to_dataarray().values, published.values)


def measure_input_scaling():
    """Return the times of one run with inputs of 10,000 and 100,000 points, at 1 kHz."""
    runs = []
    for count in (10_000, 100_000):
        times, samples = np.arange(count) / 1000, np.random.default_rng(0).normal(size=count)
        inputs = xr.Dataset({"u": ("time", samples.cumsum())}, {"time": times})
        model = tk.OdeModel(
            lambda t, x, p: {"y": (x.u - x.y) / p.T}, {"y": 0}, {"T": 0.5}, inputs=inputs
        )
        runs.append(partial(model.run, times, ["y"], {}))
    short, long = measure_seconds(*runs, repeat=9) * 1e3
    return f"{long / short:.1f} times as long: {long:.1f} ms against {short:.2f} ms"


def measure():
    for name, case in PUBLISHED.items():
        yield f"{name}: published final values", f"within {case.measure_error():.0e} of the range"
    if checkout := os.environ.get("NFIM_PETAB"):
        error = measure_boehm_error(Path(checkout, "problems/Boehm_JProteomeRes2014/v1"))
        yield "Boehm: published simulation", f"within {error:.0e} of the range"
    yield "an input of 100,000 points, against 10,000", measure_input_scaling()
    for peer, package, problems, prepare_peer, reference_method in (
        ("CVODES", "casadi", STIFF_PROBLEMS, prepare_cvodes, "LSODA"),
        ("heyoka", "heyoka", SMOOTH_PROBLEMS, prepare_heyoka, "DOP853"),
    ):
        for name, problem in problems.items() if importlib.util.find_spec(package) else ():
            for precision, figure in compare_batch(problem, prepare_peer, reference_method):
                label = f"{name} ({len(problem.initial)} states), precision {precision:g}"
                yield f"{label}, against {peer}", figure
    for precision in PRECISIONS if importlib.util.find_spec("casadi") else ():
        yield f"a fit of HIRES at a precision of {precision:g}", compare_fit(precision)
    yield "the first fit of HIRES", measure_first_fit()
