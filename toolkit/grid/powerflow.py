"""The admittance matrix, and the steady state by Newton's method."""

import warnings
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import MatrixRankWarning, spsolve

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.case import Branch, Case
from toolkit.models.protocol import Array

_MAX_DENSE_BUS_COUNT = 30  # up to here, sparse matrices cost more in overhead than they save
_MAX_ITERATION_COUNT = 40


class PowerFlow(NamedTuple):
    """A steady state: complex `voltage` by bus in pu, and `generation` by machine in MVA."""

    voltage: Array
    generation: Array


def compute_branch_admittances(branch: Branch) -> Array:
    """Return the 2 × 2 matrix from the (from, to) voltages to the currents into the branch."""
    if branch.r == 0 and branch.x == 0:
        raise InputError(
            f"{branch.label()} has no impedance. Give it a small x, such as 1e-4.",
            ErrorCode.OUT_OF_RANGE,
        )
    series = 1 / complex(branch.r, branch.x)
    diagonal = series + 0.5j * branch.b
    ratio = branch.tap * np.exp(1j * np.radians(branch.shift))
    return np.array(
        [
            [diagonal / branch.tap**2 + branch.shunt_from, -series / ratio.conjugate()],
            [-series / ratio, diagonal + branch.shunt_to],
        ]
    )


def build_admittance_matrix(case: Case, opened: Collection[int] = ()) -> Any:
    """Return Y in pu, of the shunts and of all branches but those at the indices `opened`.

    It is a dense array for a small network, and otherwise a sparse one.
    """
    rows = [case.bus_index(shunt.bus) for shunt in case.shunts]
    columns = rows.copy()
    entries = [complex(shunt.g, shunt.b) for shunt in case.shunts]
    for index, branch in enumerate(case.branches):
        if index not in opened:
            i, j = case.bus_index(branch.from_bus), case.bus_index(branch.to_bus)
            rows += [i, i, j, j]
            columns += [i, j, i, j]
            entries += compute_branch_admittances(branch).ravel().tolist()
    shape = len(case.buses), len(case.buses)
    if len(case.buses) > _MAX_DENSE_BUS_COUNT:
        return sparse.csr_array((entries, (rows, columns)), shape, dtype=complex)
    dense = np.zeros(shape, complex)
    np.add.at(dense, (np.array(rows, int), np.array(columns, int)), entries)
    return dense


def build_sparse_admittance_matrix(case: Case) -> sparse.csr_array:
    """Return the admittance matrix as a sparse array, whatever the network's size."""
    return sparse.csr_array(build_admittance_matrix(case))


def build_diagonal_like(matrix: Any, values: Array) -> Any:
    """Return the diagonal matrix of `values`, which is sparse if `matrix` is."""
    return sparse.diags_array(values) if sparse.issparse(matrix) else np.diag(values)


def find_energised_buses(admittance: Any, sources: Collection[int]) -> Array:
    """Return, for each bus, whether branches join it to a bus at one of the indices `sources`."""
    if sparse.issparse(admittance):
        island = connected_components(admittance != 0, directed=False)[1]
        return np.isin(island, island[list(sources)])
    reached = np.zeros(len(admittance), bool)
    reached[list(sources)] = True
    while (frontier := (admittance[reached] != 0).any(axis=0) & ~reached).any():
        reached |= frontier
    return reached


def power_flow(case: Case) -> PowerFlow:
    """Solve the steady state of a network by Newton's method, to round-off.

    At every bus, ``V·conj(Y·V) = generation − load``. Reactive limits and tap changers are not
    enforced: the set points apply as given.

    Parameters
    ----------
    case : Case
        The network.

    Returns
    -------
    PowerFlow
        ``voltage`` is complex, in pu, in the order of the buses. ``generation`` is ``P + j·Q``, in
        MVA, in the order of the machines.

    Examples
    --------
    >>> import toolkit as tk
    >>> tk.power_flow(tk.ieee9()).generation.real.round(1)
    array([ 56.5, 163. ,  85. ])
    """
    admittance = build_admittance_matrix(case)
    diagonal = partial(build_diagonal_like, admittance)
    kinds = np.array([bus.kind for bus in case.buses])
    machine_buses = np.array([case.bus_index(machine.bus) for machine in case.machines])
    _check_buses(case, admittance, kinds, machine_buses)
    bus_count = len(kinds)
    dispatch = np.array([complex(machine.mw, machine.mvar) for machine in case.machines])
    demand = np.zeros((3, bus_count), complex)  # the coefficients of 1, V and V²
    np.subtract.at(demand[0], machine_buses, dispatch)
    for load in case.loads:
        terms = complex(load.mw, load.mvar), load.current, load.impedance
        demand[:, case.bus_index(load.bus)] += terms
    demand /= case.base_mva

    # The equations are each bus's P and then its Q. The unknowns x are the angles, then each |V|.
    equations = np.r_[np.isin(kinds, ["pq", "pv", "measured"]), np.isin(kinds, ["pq", "measured"])]
    unknowns = np.r_[np.isin(kinds, ["pq", "pv", "free"]), np.isin(kinds, ["pq", "free"])]
    x = np.r_[np.radians([bus.angle for bus in case.buses]), [bus.v for bus in case.buses]]
    tolerance = np.tile(2e-15 * (abs(admittance).sum(axis=1) + 10), 2)
    for iteration in range(_MAX_ITERATION_COUNT):
        v = x[bus_count:]
        voltage = v * np.exp(1j * x[:bus_count])
        injection = voltage * (admittance @ voltage).conj()
        excess = injection + demand[0] + demand[1] * v + demand[2] * v * v
        mismatch = np.r_[excess.real, excess.imag] * equations
        if (abs(mismatch) < tolerance).all() and (v > 0).all():
            # The machines of a bus share its excess by their ratings.
            ratings = np.array([machine.mva for machine in case.machines])
            shares = ratings / np.bincount(machine_buses, ratings, bus_count)[machine_buses]
            return PowerFlow(voltage, dispatch + excess[machine_buses] * shares * case.base_mva)
        if iteration == 0:
            initial_mismatch = abs(mismatch)
        coupling = diagonal(voltage) @ (admittance @ diagonal(voltage)).conj()
        by_angle = 1j * (diagonal(injection) - coupling)
        by_magnitude = coupling @ diagonal(1 / v)
        by_magnitude += diagonal(injection / v + demand[1] + 2 * demand[2] * v)
        x[unknowns] -= _solve_newton_step(by_angle, by_magnitude, equations, unknowns, mismatch)
        if not (abs(x) < 1e6).all():
            break
    raise _build_divergence_error(case, initial_mismatch)


def _solve_newton_step(
    by_angle: Any, by_magnitude: Any, equations: Array, unknowns: Array, mismatch: Array
) -> Array:
    """Return the step in the `unknowns`, from the complex Jacobians. A singular one gives NaN."""
    if sparse.issparse(by_angle):
        joined = sparse.hstack([by_angle, by_magnitude])
        jacobian = sparse.vstack([joined.real, joined.imag], "csr")[equations][:, unknowns]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MatrixRankWarning)
            return spsolve(jacobian, mismatch[equations])
    joined = np.hstack([by_angle, by_magnitude])
    jacobian = np.vstack([joined.real, joined.imag])[equations][:, unknowns]
    try:
        return np.linalg.solve(jacobian, mismatch[equations])
    except np.linalg.LinAlgError:
        return np.full(unknowns.sum(), np.nan)


def _build_divergence_error(case: Case, mismatch: Array) -> InputError:
    """Return the error that names the bus with the largest initial `mismatch`.

    The iterates of a diverging Newton's method are chaotic. The worst bus of a later one would
    depend on round-off, and say nothing about the case.
    """
    is_reactive, bus_index = divmod(int(mismatch.argmax()), len(case.buses))
    return InputError(
        f"The power flow did not converge. At the initial voltages, the largest mismatch is at "
        f"bus {case.buses[bus_index].number}: {mismatch.max() * case.base_mva:.5g} "
        f"{'Mvar' if is_reactive else 'MW'}. Check the load, the dispatch and the branches there.",
        ErrorCode.NO_STEADY_STATE,
    )


def _check_buses(case: Case, admittance: Any, kinds: Array, machine_buses: Array) -> None:
    code = ErrorCode.INVALID_MODEL
    if (kinds == "measured").sum() != (kinds == "free").sum():
        raise InputError("The case needs one free bus for each measured bus.", code)
    references = np.flatnonzero(np.isin(kinds, ["slack", "measured"])).tolist()
    has_reference = find_energised_buses(admittance, references)
    for index, bus in enumerate(case.buses):
        if not has_reference[index]:
            raise InputError(
                f"Bus {bus.number} has no path to a slack bus. Connect it, remove it, or make a "
                "bus of its island the slack.",
                code,
            )
        if bus.kind in ("pv", "slack", "free") and index not in machine_buses:
            raise InputError(
                f"Bus {bus.number} is {bus.kind} but has no machine. Make it pq.", code
            )
        if not bus.v > 0:
            raise InputError(
                f"Bus {bus.number} has the voltage {bus.v}. Give about 1 pu.",
                ErrorCode.OUT_OF_RANGE,
            )
