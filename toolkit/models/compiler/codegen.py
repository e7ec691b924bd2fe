"""Generate the LLVM IR of a program's functions, for a number of lanes."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from toolkit.models.compiler.expression import Expr, Slot, TableLookup
from toolkit.models.protocol import Array

SPARSE_ENTRY = np.dtype([("to", "i4"), ("from", "i4"), ("factor", "c16")])
"""A row of the table of `Program.add_sparse_product`."""

_SPARSE_ENTRY_TYPE = "{i32, i32, double, double}"
_INTRINSIC_ARITIES = {"sqrt": 1, "fabs": 1, "rint": 1, "exp": 1, "log": 1, "atan": 1, "pow": 2}

type Operation = tuple[Any, ...]
"""An opcode and its operands: the indices of earlier operations, or constants as text.

The first operand of "load" and "store" numbers a slot in the order of first use. So two devices of
one kind give equal operations, and share their machine code.
"""


class BlockCall(NamedTuple):
    """A call of the block number `kind` on the workspace rows `slots`."""

    kind: int
    slots: list[int]


type FunctionBody = list[BlockCall] | Callable[[int], list[str]]
"""Calls of blocks, or a function that returns lines of IR for a number of lanes."""


class BasicBlock:
    """The `operations` that assign expressions to slots, and the indices of the `slots` they use.

    `find_slot` returns the slot that already holds an expression, or None to compute it here.
    Every slot is read before any is written, and common subexpressions are computed once.
    """

    def __init__(
        self, assignments: Iterable[tuple[Slot, Any]], find_slot: Callable[[Expr], Slot | None]
    ) -> None:
        self._find_slot = find_slot
        self._operation_indices: dict[Operation, int] = {}
        self._slot_numbers: dict[int, int] = {}
        self._emitted: dict[int, int] = {}
        for slot, expr in assignments:
            value = self._emit_value(expr)
            # Load the old value first, in case a later assignment reads it. LLVM drops it if not.
            self._emit_value(slot)
            unique_key = len(self._operation_indices)
            self._emit("store", self._slot_numbers[slot.index], value, unique_key)
        self.operations, self.slots = tuple(self._operation_indices), list(self._slot_numbers)

    def _emit(self, *operation: Any) -> int:
        return self._operation_indices.setdefault(operation, len(self._operation_indices))

    def _emit_value(self, expr: Any) -> int | str:
        if not isinstance(expr, Expr):
            return _format_constant(float(expr))
        if (index := self._emitted.get(id(expr))) is None:
            slot = expr if isinstance(expr, Slot) else self._find_slot(expr)
            if slot is not None:
                number = self._slot_numbers.setdefault(slot.index, len(self._slot_numbers))
                index = self._emit("load", number)
            elif isinstance(expr, TableLookup):
                return self._emit_value(expr.expansion)
            elif expr.op == "select":
                mask = self._emit_mask(expr.args[0])
                index = self._emit("select", mask, *map(self._emit_value, expr.args[1:]))
            elif expr.op in ("olt", "ole"):
                one, zero = _format_constant(1.0), _format_constant(0.0)
                index = self._emit("select", self._emit_mask(expr), one, zero)
            else:
                index = self._emit(expr.op, *map(self._emit_value, expr.args))
            self._emitted[id(expr)] = index
        return index

    def _emit_mask(self, condition: Any) -> int:
        if getattr(condition, "op", "") in ("olt", "ole") and self._find_slot(condition) is None:
            return self._emit(condition.op, *map(self._emit_value, condition.args))
        return self._emit("one", self._emit_value(condition), _format_constant(0.0))


def generate_module(
    blocks: Sequence[Sequence[Operation]],
    functions: Mapping[str, FunctionBody],
    entries: Mapping[str, str],
    lanes: int,
) -> str:
    """Return the module's IR. Each block is one function, which loops over a table of offsets."""
    vector = _format_type(lanes)
    definitions = [
        f"declare {vector} {_format_intrinsic(name, lanes)}({', '.join([vector] * arity)})"
        for name, arity in _INTRINSIC_ARITIES.items()
    ]
    definitions += [
        f"define void @nfim_{entry}(ptr %w) {{\ncall void @{name}(ptr %w)\nret void\n}}"
        for entry, name in entries.items()
    ]
    reachable = _find_reachable_functions(functions, entries.values(), lanes)
    slots_by_block: dict[int, list[list[int]]] = defaultdict(list)
    for name in reachable:
        if isinstance(calls := functions[name], list):
            for call in calls:
                slots_by_block[call.kind].append(call.slots)
    base_columns = {}
    for kind, slot_rows in sorted(slots_by_block.items()):
        base_columns[kind], lines = _generate_block(blocks[kind], np.array(slot_rows), lanes)
        definitions.append(_format_function(f"k{kind}", lines, ", ptr %table, i64 %count"))
    for name in reachable:
        if not isinstance(body := functions[name], list):
            definitions.append(_format_function(name, body(lanes)))
            continue
        lines = []
        # Consecutive calls of one block become one call, with a row of byte offsets for each.
        for number, (kind, group) in enumerate(groupby(body, lambda call: call.kind)):
            rows = [[call.slots[k] * 8 * lanes for k in base_columns[kind]] for call in group]
            table, data = f"@{name}.{number}", [f"i32 {offset}" for row in rows for offset in row]
            definitions.append(
                f"{table} = private constant [{len(data)} x i32] [{', '.join(data)}]"
            )
            lines.append(f"call void @k{kind}(ptr %w, ptr {table}, i64 {len(rows)})")
        definitions.append(_format_function(name, lines))
    return "\n".join(definitions)


def generate_repeat(
    names: Sequence[str], count: int, flag_index: int | None, lanes: int
) -> list[str]:
    """Return calls of `names`, `count` times or until the slot `flag_index` is 0 in every lane."""
    lines = [f"call void @{name}(ptr %w)" for name in names]
    if flag_index is None:
        return lines if count == 1 else _generate_loop(0, lines, count)
    vector = _format_type(lanes)
    lines += [
        f"%flag = getelementptr {vector}, ptr %w, i64 {flag_index}",
        f"%value = load {vector}, ptr %flag, align 8",
        f"%mask = fcmp one {vector} %value, zeroinitializer",
        f"%bits = bitcast {_format_type(lanes, 'i1')} %mask to i{lanes}",
        f"%active = icmp ne i{lanes} %bits, 0",
    ]
    return _generate_loop(0, lines, count, "%active")


def generate_sparse_product(first: int, count: int, table: int, lanes: int) -> list[str]:
    """Return the IR of `Program.add_sparse_product`, for the slots at these indices."""
    vector = _format_type(lanes)
    clear = [
        f"%cleared = getelementptr {vector}, ptr %first, i64 %index0",
        f"store {vector} zeroinitializer, ptr %cleared, align 8",
    ]
    return [
        f"%first = getelementptr {vector}, ptr %w, i64 {first}",
        *_generate_loop(0, clear, count),
        f"%address.slot = getelementptr {vector}, ptr %w, i64 {table}",
        "%address.float = load double, ptr %address.slot",
        "%address = fptoui double %address.float to i64",
        "%header = inttoptr i64 %address to ptr",
        "%count.i32 = load i32, ptr %header",
        "%count = zext i32 %count.i32 to i64",
        f"%table = getelementptr i8, ptr %header, i64 {SPARSE_ENTRY.itemsize}",
        *_generate_loop(1, _generate_complex_multiply_add(lanes), "%count"),
    ]


def _find_reachable_functions(
    functions: Mapping[str, FunctionBody], roots: Iterable[str], lanes: int
) -> list[str]:
    reachable = dict.fromkeys(roots)
    for name in reversed(list(functions)):  # a function calls only earlier ones
        if name in reachable and not isinstance(body := functions[name], list):
            calls = [line for line in body(lanes) if line.startswith("call void @f")]
            reachable |= dict.fromkeys(line.split("@")[1].split("(")[0] for line in calls)
    return list(reachable)


def _generate_block(
    operations: Sequence[Operation], slot_rows: Array, lanes: int
) -> tuple[list[int], list[str]]:
    """Return the columns of `slot_rows` whose offsets a call must pass, and the block's IR.

    `slot_rows` has a row for each call. Slots whose distance is the same in every call share one
    base pointer, and slots that are the same in every call are addressed from the workspace.
    """
    base_columns: dict[bytes, int] = {}
    addresses = []
    for column, shifts in enumerate((slot_rows - slot_rows[0]).T):
        if shifts.any():
            base = base_columns.setdefault(shifts.tobytes(), column)
            addresses.append((f"%p{base}", int(slot_rows[0, column] - slot_rows[0, base])))
        else:
            addresses.append(("%w", int(slot_rows[0, column])))
    lines = []
    for k, base in enumerate(base_columns.values()):
        lines += [
            f"%entry{k} = getelementptr i32, ptr %row, i64 {k}",
            f"%bytes{k} = load i32, ptr %entry{k}",
            f"%p{base} = getelementptr i8, ptr %w, i32 %bytes{k}",
        ]
    lines += _generate_instructions(operations, addresses, lanes)
    if len(slot_rows) > 1:
        row = f"%row = getelementptr [{len(base_columns)} x i32], ptr %table, i64 %index0"
        lines = _generate_loop(0, [row, *lines], "%count")
    return list(base_columns.values()), lines


def _generate_instructions(
    operations: Sequence[Operation], addresses: Sequence[tuple[str, int]], lanes: int
) -> Iterator[str]:
    """Yield `operations` as IR. Each slot's address is a base pointer and an offset in slots."""
    vector = _format_type(lanes)

    def format_operand(operand: int | str) -> str:
        if isinstance(operand, int):
            return f"%v{operand}"
        return operand if lanes == 1 else f"splat (double {operand})"

    for number, (pointer, offset) in enumerate(addresses):
        yield f"%s{number} = getelementptr {vector}, ptr {pointer}, i64 {offset}"
    for index, (op, *operands) in enumerate(operations):
        if op == "store":
            yield f"store {vector} {format_operand(operands[1])}, ptr %s{operands[0]}, align 8"
            continue
        args = [format_operand(operand) for operand in operands]
        typed_args = ", ".join(f"{vector} {arg}" for arg in args[op == "select" :])
        if op == "load":
            line = f"load {vector}, ptr %s{operands[0]}, align 8"
        elif op in _INTRINSIC_ARITIES:
            line = f"call {vector} {_format_intrinsic(op, lanes)}({typed_args})"
        elif op == "select":
            line = f"select {_format_type(lanes, 'i1')} {args[0]}, {typed_args}"
        elif op in ("olt", "ole", "one"):
            line = f"fcmp {op} {vector} {', '.join(args)}"
        else:
            line = f"{op} contract {vector} {', '.join(args)}"  # contract allows fused multiply-add
        yield f"%v{index} = {line}"


def _generate_loop(
    label: int, lines: Iterable[str], count: int | str, condition: str = "true"
) -> list[str]:
    """Return a do-while loop of `lines`, for %index<label> < `count` and while `condition`."""
    return [
        f"br label %enter{label}",
        f"enter{label}:",
        f"br label %loop{label}",
        f"loop{label}:",
        f"%index{label} = phi i64 [0, %enter{label}], [%next{label}, %loop{label}]",
        *lines,
        f"%next{label} = add i64 %index{label}, 1",
        f"%inside{label} = icmp ult i64 %next{label}, {count}",
        f"%repeat{label} = and i1 %inside{label}, {condition}",
        f"br i1 %repeat{label}, label %loop{label}, label %done{label}",
        f"done{label}:",
    ]


def _generate_complex_multiply_add(lanes: int) -> Iterator[str]:
    """Yield ``to += (a + ib)·from``, on vectors of the real parts followed by the imaginary."""
    vector, pair = _format_type(lanes), f"<{2 * lanes} x double>"

    def format_shuffle(operand_type: str, first: str, second: str, order: list[int]) -> str:
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {k}' for k in order)}>"
        return f"shufflevector {operand_type} {first}, {operand_type} {second}, {mask}"

    for k, field in enumerate(["to", "from", "a", "b"]):
        yield f"%{field}.at = getelementptr {_SPARSE_ENTRY_TYPE}, ptr %table, i64 %index1, i32 {k}"
        if k < 2:
            yield f"%{field}.n = load i32, ptr %{field}.at"
            yield f"%{field}.p = getelementptr {vector}, ptr %w, i32 %{field}.n"
            yield f"%{field} = load {pair}, ptr %{field}.p, align 8"
        else:
            yield f"%{field}.1 = load <1 x double>, ptr %{field}.at, align 8"
            broadcast = format_shuffle("<1 x double>", f"%{field}.1", "poison", [0] * 2 * lanes)
            yield f"%{field} = {broadcast}"
    yield f"%negated = fneg {pair} %from"
    times_i = [*range(3 * lanes, 4 * lanes), *range(lanes)]
    yield f"%rotated = {format_shuffle(pair, '%from', '%negated', times_i)}"
    yield f"%a.term = fmul contract {pair} %a, %from"
    yield f"%b.term = fmul contract {pair} %b, %rotated"
    yield f"%partial = fadd contract {pair} %to, %a.term"
    yield f"%sum = fadd contract {pair} %partial, %b.term"
    yield f"store {pair} %sum, ptr %to.p, align 8"


@lru_cache(maxsize=1024)
def _format_constant(number: float) -> str:
    return f"0x{struct.pack('>d', number + 0.0).hex()}"  # adding 0.0 turns −0.0 into 0.0


def _format_type(lanes: int, element: str = "double") -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def _format_intrinsic(name: str, lanes: int) -> str:
    return f"@llvm.{name}.{'' if lanes == 1 else f'v{lanes}'}f64"


def _format_function(name: str, lines: Iterable[str], extra_parameters: str = "") -> str:
    header = f"define internal void @{name}(ptr %w{extra_parameters}) nounwind {{"
    return "\n".join([header, *lines, "ret void", "}"])
