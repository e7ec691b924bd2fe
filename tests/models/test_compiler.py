"""The expression compiler, and the fixed-step loops' helpers."""

import itertools

import numpy as np
import pytest

from tests.assertions import assert_error
from toolkit.errors import ErrorCode
from toolkit.models.compiler import native
from toolkit.models.compiler.codegen import SPARSE_ENTRY
from toolkit.models.compiler.expression import compute_sin_cos
from toolkit.models.compiler.fixed_step import call_function, estimate_spectral_radius
from toolkit.models.compiler.program import LANES, Program


def run_program(program, function, lanes=LANES, values=None):
    """Compile and run `function` on random slots and `values`. Return them before and after."""
    program.compile(run=function)
    workspace = program.create_workspace(lanes)
    workspace[:] = np.random.default_rng(0).random(workspace.shape)
    for index, value in (values or {}).items():
        workspace[index] = value
    before = workspace.copy()
    for entry in "prepare", "run":
        call_function(program.load(lanes)[entry], workspace)
    return before, workspace


def test_sine_and_cosine_match_numpy():
    angles = np.linspace(-7, 7, 10001)
    expected = [np.sin(angles), np.cos(angles)]
    np.testing.assert_allclose(compute_sin_cos(angles), expected, rtol=0, atol=5e-15)


def test_matrix_product_matches_numpy_also_after_the_cache_is_corrupted(tmp_path, monkeypatch):
    monkeypatch.setenv("NFIM_CACHE", str(tmp_path))
    for _ in range(2):
        program = Program()
        matrix = program.allocate_slots(2 * 3 * 5, invariant=True)
        vector, out = program.allocate_slots(10), program.allocate_slots(6)
        _, workspace = run_program(program, program.add_matrix_product(out, matrix, vector))
        for lane in workspace.T.copy().view(complex):
            expected = lane[:15].reshape(3, 5) @ lane[15:20]
            np.testing.assert_allclose(lane[20:23], expected, rtol=1e-12)
        [cached] = tmp_path.glob("kernels/*")
        cached.write_bytes(cached.read_bytes()[:200])


def test_cache_is_separate_for_each_platform(tmp_path, monkeypatch):
    monkeypatch.setenv("NFIM_CACHE", str(tmp_path))
    native.load_module("")
    machines = [native._create_target_machine() for _ in range(3)]
    monkeypatch.setattr(native, "_create_target_machine", machines.pop)
    monkeypatch.setattr(native.llvm, "get_process_triple", lambda: "x86_64-pc-another")
    native.load_module("")
    assert len(list(tmp_path.glob("kernels/*"))) == 2


def test_spectral_radius_is_estimated_for_each_lane():
    program = Program()
    (x, y, dx, dy), k = program.allocate_slots(4), program.get_slot("k", invariant=True)
    expected = np.geomspace(1, 1e4, LANES)
    rates = program.add_assignment([(dx, k * y), (dy, -k * x)])
    _, workspace = run_program(program, rates, values={k.index: expected})
    address = program.addresses["run"]
    radii = estimate_spectral_radius(address, workspace, np.array([0, 1]), np.array([2, 3]))
    np.testing.assert_allclose(radii, expected, rtol=1e-6)


@pytest.mark.parametrize(("last_flag", "expected_count"), [(3, 3), (9, 5), (np.nan, 1)])
def test_loop_ends_when_every_lane_is_done_or_at_its_limit(last_flag, expected_count):
    program = Program()
    flag, count = program.allocate_slots(2)
    body = program.add_assignment([(flag, np.maximum(flag - 1, 0)), (count, count + 1)])
    values = {flag.index: [0] * (LANES - 1) + [last_flag], count.index: 0}
    _, workspace = run_program(program, program.add_loop([body], flag, 5), values=values)
    assert workspace[count.index, 0] == expected_count


@pytest.mark.parametrize("lanes", [1, LANES])
def test_units_that_differ_as_a_whole_share_the_code_of_their_pieces(lanes):
    first_pieces = [lambda x, k: x * np.sqrt(k) + 1, lambda x, k: np.maximum(x, k + 0.5)]
    second_pieces = [lambda y, x: y / (2 + x), lambda y, x: abs(y - x), lambda y, x: y * y + x]
    program, units, functions = Program(in_pieces=True), [], []
    for f, g in list(itertools.product(first_pieces, second_pieces)) * 3:
        (x, out), [k] = program.allocate_slots(2), program.allocate_slots(1, invariant=True)
        program.mark_boundary()
        y = f(x, k)
        program.mark_boundary()
        functions.append(program.add_assignment([(x, y), (out, g(y, x))]))  # g needs the old x
        units.append((f, g, x.index, out.index, k.index))
    before, after = run_program(program, program.add_batch(functions), lanes)
    assert len(program.kinds) == 2 + 3 + 2 + 1  # the pieces, their invariant parts, and a copy
    for f, g, x, out, k in units:
        y = f(before[x], before[k])
        np.testing.assert_allclose(after[[x, out]], [y, g(y, before[x])], rtol=1e-13)


@pytest.mark.parametrize("lanes", [1, LANES])
def test_sparse_product_applies_its_entries_in_order(lanes):
    program = Program()
    slots, address = program.allocate_slots(6), program.get_slot("table", invariant=True)
    table = np.array([(3, 0, 0), (2, 0, 1 + 2j), (4, 2, 3j), (2, 4, -1)], SPARSE_ENTRY)
    function = program.add_sparse_product(slots[2:], address)
    _, workspace = run_program(program, function, lanes, {address.index: table.ctypes.data})
    x, y, z = workspace[0:6:2] + 1j * workspace[1:6:2]
    np.testing.assert_allclose([y, z], [(1 - 3j) * (1 + 2j) * x, 3j * (1 + 2j) * x])


@pytest.mark.parametrize("in_pieces", [False, True])
def test_table_in_a_device_matches_numpy_up_to_its_length_limit(in_pieces):
    program = Program(in_pieces)
    x, y = program.allocate_slots(2)
    table = [0.1, 0.3, 0.8], [2, -1, 4]
    lookup = np.interp(x, *table)
    program.mark_boundary()
    before, after = run_program(program, program.add_assignment([(y, lookup * x)]))
    np.testing.assert_allclose(after[1], np.interp(before[0], *table) * before[0])
    with assert_error(ErrorCode.LIMIT_EXCEEDED, 501):
        program.add_assignment([(y, np.interp(x, np.arange(501), np.arange(501)))])
