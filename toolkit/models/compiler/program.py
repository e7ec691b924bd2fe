"""Compiled functions on a workspace of slots, where each slot has one value for each lane."""

import threading
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from toolkit.models.compiler import codegen
from toolkit.models.compiler.codegen import BasicBlock, BlockCall, FunctionBody, Operation
from toolkit.models.compiler.expression import SERIAL_COUNTER, Expr, Slot
from toolkit.models.compiler.native import load_module
from toolkit.models.protocol import Array

LANES = 8
"""The number of parameter sets that run side by side: one AVX-512 register, or two of AVX2."""

type Assignments = list[tuple[Any, Any]]
"""Pairs of a slot and the expression that it is set to."""

_LOAD_LOCK = threading.Lock()


class Program:
    """A set of functions that read and write the slots of one workspace.

    Each ``add_`` method adds a function and returns its name. `compile` adds the entry ``prepare``,
    which computes the invariant expressions: call it after changing any invariant slot.

    Equal arithmetic on different slots is compiled once, as one block; `kinds` numbers the distinct
    blocks. A program `in_pieces` also splits each assignment into a block for every
    `mark_boundary`, so that plants which differ as a whole still share the code of their devices.
    """

    def __init__(self, in_pieces: bool = False) -> None:
        self.size, self.in_pieces = 0, in_pieces
        self.named_slots: dict[Hashable, Slot] = {}
        self.functions: dict[str, FunctionBody] = {}
        self.kinds: dict[tuple[Operation, ...], int] = {}
        self.entries: dict[str, str] = {}
        self._boundaries: list[int] = []
        self._hoisted: dict[int, tuple[Slot, Expr]] = {}
        self._pending_invariants: Assignments = []
        self._prepare_calls: list[BlockCall] = []
        self._libraries: dict[int, tuple[Any, dict[str, int]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_libraries": {}}  # addresses are valid only in their own process

    def allocate_slots(self, count: int, invariant: bool = False) -> list[Slot]:
        """Return `count` new adjacent slots."""
        self.size += count
        return [Slot(index, invariant) for index in range(self.size - count, self.size)]

    def get_slot(self, key: Hashable, invariant: bool = False) -> Slot:
        """Return the slot named `key`, which is allocated on first use.

        An `invariant` slot is an input that no function writes.
        """
        if (slot := self.named_slots.get(key)) is None:
            self.named_slots[key] = slot = Slot(self.size, invariant)
            self.size += 1
        return slot

    def mark_boundary(self, min_expression_count: int = 0) -> None:
        """Start a new piece, unless the current one has fewer than `min_expression_count`."""
        if self.in_pieces:
            serial = next(SERIAL_COUNTER)
            if not self._boundaries or serial - self._boundaries[-1] >= min_expression_count:
                self._boundaries.append(serial)

    def add_assignment(self, assignments: Iterable[tuple[Slot, Any]]) -> str:
        """Add a function that sets slots to expressions. All are read before any is written.

        Of two expressions for one slot, the later one is used.
        """
        pieces: dict[int, Assignments] = defaultdict(list)
        piece = 0
        for slot, expr in {assignment[0].index: assignment for assignment in assignments}.values():
            if isinstance(expr, Expr) and not (expr.invariant or isinstance(expr, Slot)):
                piece = bisect(self._boundaries, expr.serial)
            pieces[piece].append((slot, expr))
        # The slots that pass an expression to a later piece, by the id of the expression.
        spilled: dict[int, Slot] = {}

        def find_slot(expr: Expr) -> Slot | None:
            if expr.invariant:
                return self._hoist(expr)
            if not piece or expr.serial > self._boundaries[piece - 1]:
                return None
            if id(expr) not in spilled:
                [spilled[id(expr)]] = self.allocate_slots(1)
                pieces[bisect(self._boundaries, expr.serial)].append((spilled[id(expr)], expr))
            return spilled[id(expr)]

        calls: list[BlockCall] = []
        copies: Assignments = []
        used_later: set[int] = set()
        # The last piece is compiled first, because it determines what the earlier ones must spill.
        while pieces:
            piece_assignments = pieces.pop(piece := max(pieces))
            used_later -= {slot.index for slot in spilled.values()}
            for k, (slot, expr) in enumerate(piece_assignments):
                if slot.index in used_later:  # a later piece needs the old value: write it last
                    [temporary] = self.allocate_slots(1)
                    piece_assignments[k] = temporary, expr
                    copies.append((slot, temporary))
            if self.in_pieces:
                piece_assignments.sort(key=lambda assignment: getattr(assignment[1], "serial", -1))
            calls.insert(0, self._build_call(piece_assignments, find_slot))
            used_later.update(calls[0].slots)
            if self.in_pieces:
                self._flush_invariants()
        return self._add_function(calls + [self._build_call([copy], find_slot) for copy in copies])

    def add_batch(self, functions: Iterable[str]) -> str:
        """Add a function that calls independent results of `add_assignment`, grouped by block."""
        bodies: list[Any] = [self.functions[name] for name in functions]
        calls = [(depth, call) for body in bodies for depth, call in enumerate(body)]
        calls.sort(key=lambda entry: (entry[0], entry[1].kind))
        return self._add_function([call for _, call in calls])

    def add_row_loop(self, assignments: Assignments, rows: Sequence[Sequence[Slot]]) -> str:
        """Add a function that does `assignments`, written for ``rows[0]``, for each of `rows`."""
        call = self._build_call(
            assignments, lambda expr: self._hoist(expr) if expr.invariant else None
        )
        columns = {slot.index: k for k, slot in enumerate(rows[0])}
        slots_by_row = [
            [row[columns[index]].index if index in columns else index for index in call.slots]
            for row in rows
        ]
        return self._add_function([BlockCall(call.kind, slots) for slots in slots_by_row])

    def add_matrix_product(
        self, out: Sequence[Slot], matrix: Sequence[Slot], vector: Sequence[Slot]
    ) -> str:
        """Add the function ``out = matrix @ vector``, on (real, imaginary) pairs, row by row."""
        width = len(vector)
        # The entries change from row to row, so no product with them may be hoisted.
        entries: list[Any] = [Slot(slot.index, False) for slot in matrix[:width]]
        sums: list[Any] = [0.0] * 4
        for k in range(0, width, 2):
            for n, (i, j) in enumerate([(0, 0), (1, 1), (0, 1), (1, 0)]):
                sums[n] = sums[n] + entries[k + i] * vector[k + j]
        rows = [
            [*out[2 * k : 2 * k + 2], *matrix[k * width : (k + 1) * width]]
            for k in range(len(out) // 2)
        ]
        return self.add_row_loop([(out[0], sums[0] - sums[1]), (out[1], sums[2] + sums[3])], rows)

    def add_sparse_product(self, cleared: Sequence[Slot], table: Slot) -> str:
        """Add a function that zeroes the adjacent slots `cleared`, then applies a sparse table.

        The slot `table` holds the address of an array of `SPARSE_ENTRY`, which all lanes share. For
        each entry, the complex pair of slots at `to` gains `factor` times the pair at `from`. The
        first entry is a header, whose `to` is the number of entries that follow.
        """
        first, count = cleared[0].index, len(cleared)
        return self._add_function(
            partial(codegen.generate_sparse_product, first, count, table.index)
        )

    def add_sequence(self, functions: Iterable[str], repeat: int = 1) -> str:
        """Add a function that calls `functions` in order, `repeat` times."""
        return self._add_function(partial(codegen.generate_repeat, list(functions), repeat, None))

    def add_loop(self, functions: Iterable[str], flag: Slot, max_count: int) -> str:
        """Add a function that calls `functions` until `flag` is 0 in every lane, or `max_count`."""
        return self._add_function(
            partial(codegen.generate_repeat, list(functions), max_count, flag.index)
        )

    def compile(self, **entries: str) -> None:
        """Finish the program. The functions in `entries` get an address under their keys."""
        self._flush_invariants()
        self._prepare_calls.sort(key=lambda call: call.kind)
        self.entries = entries | {"prepare": self._add_function(self._prepare_calls)}
        self._hoisted.clear()

    def generate_source(self, lanes: int = LANES) -> str:
        """Return the program as LLVM IR."""
        return codegen.generate_module(list(self.kinds), self.functions, self.entries, lanes)

    def load(self, lanes: int) -> dict[str, int]:
        """Return the address of each entry, in machine code for a workspace of `lanes`."""
        with _LOAD_LOCK:
            if lanes not in self._libraries:
                library = load_module(self.generate_source(lanes))
                addresses = {
                    key: library.get_function_address(f"nfim_{key}") for key in self.entries
                }
                self._libraries[lanes] = library, addresses
        return self._libraries[lanes][1]

    @property
    def addresses(self) -> dict[str, int]:
        """The address of each entry, for the default number of lanes."""
        return self.load(LANES)

    def create_workspace(self, lanes: int = LANES) -> Array:
        """Return zeros of shape (slots, lanes), aligned to a cache line of 64 bytes."""
        buffer = np.zeros(self.size * lanes + 8)
        offset = -buffer.ctypes.data % 64 // 8
        return buffer[offset : offset + self.size * lanes].reshape(self.size, lanes)

    def fill_workspace(self, workspace: Array, values: Mapping[Any, Any], runs: Array) -> None:
        """Copy `values`, each a number or an array by run, to the slots of the same names."""
        for key, value in values.items():
            if key in self.named_slots:
                is_by_run = getattr(value, "ndim", 0)
                workspace[self.named_slots[key].index] = value[runs] if is_by_run else value

    def _hoist(self, expr: Expr) -> Slot:
        """Return the slot in which ``prepare`` stores the invariant `expr`."""
        if id(expr) not in self._hoisted:
            self._hoisted[id(expr)] = (self.allocate_slots(1, invariant=True)[0], expr)
            self._pending_invariants.append(self._hoisted[id(expr)])
        return self._hoisted[id(expr)][0]

    def _flush_invariants(self) -> None:
        if self._pending_invariants:
            self._prepare_calls.append(self._build_call(self._pending_invariants, lambda _: None))
            self._pending_invariants = []

    def _build_call(
        self, assignments: Assignments, find_slot: Callable[[Expr], Slot | None]
    ) -> BlockCall:
        block = BasicBlock(assignments, find_slot)
        return BlockCall(self.kinds.setdefault(block.operations, len(self.kinds)), block.slots)

    def _add_function(self, body: FunctionBody) -> str:
        self.functions[name := f"f{len(self.functions)}"] = body
        return name
