"""LU factorization of a sparse matrix of expressions, unrolled into straight-line code."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

type SparseRows = Mapping[int, Mapping[int, Any]]
"""The nonzero entries of a square matrix, by row and then by column."""


class _Elimination(NamedTuple):
    """The elimination of `column` with the pivot in `row`.

    `swaps` has, for other rows, the condition under which each is first exchanged with `row`.
    """

    row: int
    column: int
    swaps: dict[int, Any]
    multipliers: dict[int, Any]
    inverse_pivot: Any
    upper_entries: dict[int, Any]


class SparseLu:
    """The factors of `matrix`, in an order that limits fill-in.

    The indices in `pivoted` are eliminated last, with partial pivoting: each lane exchanges rows
    through selects. The others use their diagonal entry, so the caller must check the residual.
    ``store(expression)`` returns a slot that holds a factor, so that other functions can `solve`.
    """

    def __init__(
        self, matrix: SparseRows, pivoted: Collection[int], store: Callable[[Any], Any]
    ) -> None:
        rows = {index: dict(row) for index, row in matrix.items()}
        self._eliminations: list[_Elimination] = []
        while rows:
            column_counts = Counter(column for row in rows.values() for column in row)
            swaps: dict[int, Any] = {}
            if diagonal := [index for index in rows if index not in pivoted]:
                # Markowitz's rule: take the pivot that updates the fewest entries.
                row = column = min(
                    diagonal, key=lambda k: (len(rows[k]) - 1) * (column_counts[k] - 1)
                )
            else:
                column = min(column_counts, key=column_counts.__getitem__)
                row, *others = [index for index in rows if column in rows[index]]
                swaps = {
                    other: store(_swap_if_larger(rows, row, other, column)) for other in others
                }
            pivot_row = rows.pop(row)
            inverse_pivot = np.divide(1, pivot_row.pop(column))  # a literal 0 gives infinity
            multipliers = {}
            for index, target in rows.items():
                if column in target:
                    multiplier = target.pop(column) * inverse_pivot
                    for k, entry in pivot_row.items():
                        target[k] = target.get(k, 0.0) - multiplier * entry
                    multipliers[index] = store(multiplier)
            # Dividing U's row by the pivot here takes a product out of each back substitution.
            upper_entries = {k: store(entry * inverse_pivot) for k, entry in pivot_row.items()}
            self._eliminations.append(
                _Elimination(row, column, swaps, multipliers, store(inverse_pivot), upper_entries)
            )

    def solve(
        self,
        right_side: Mapping[int, Any] | Sequence[Any],
        after_step: Callable[[], None] = lambda: None,
    ) -> dict[int, Any]:
        """Return the solution x of ``matrix @ x = right_side``, by index, last unknown first.

        `after_step` is called after each row, where a large system's code can be split.
        """
        work = {step.row: right_side[step.row] for step in self._eliminations}
        for row, _, swaps, multipliers, *_ in self._eliminations:
            for other, is_swapped in swaps.items():
                work[row], work[other] = _swap(is_swapped, work[row], work[other])
            for other, multiplier in multipliers.items():
                work[other] = work[other] - multiplier * work[row]
            after_step()
        solution: dict[int, Any] = {}
        for step in reversed(self._eliminations):
            value = work[step.row] * step.inverse_pivot
            for column, unknown in solution.items():  # the newest last, to shorten the latency
                if column in step.upper_entries:
                    value = value - step.upper_entries[column] * unknown
            solution[step.column] = value
            after_step()
        return solution


def _swap_if_larger(rows: dict[int, dict[int, Any]], row: int, other: int, column: int) -> Any:
    """Exchange two rows in the lanes where `other` has the larger entry. Return that condition."""
    first, second = rows[row], rows[other]
    is_larger = (abs(second[column]) > abs(first[column])) * 1.0
    for k in first | second:
        first[k], second[k] = _swap(is_larger, first.get(k, 0.0), second.get(k, 0.0))
    return is_larger


def _swap(condition: Any, first: Any, second: Any) -> tuple[Any, Any]:
    if isinstance(condition, float):
        return (second, first) if condition else (first, second)
    return np.where(condition, second, first), np.where(condition, first, second)
