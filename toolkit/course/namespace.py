"""The namespace of the teacher's cells, inside the kernel that marks a lesson.

The lesson's given cells and its checks run apart from the student's cells. So a student who reuses
a variable's name, as ``import time`` does, changes neither the lesson's data nor its checks.
"""

import ast
import numbers
import symtable
from collections.abc import Iterable
from typing import Any

import numpy as np
from IPython.core.inputtransformer2 import TransformerManager


class TeacherNamespace:
    """Runs the teacher's cells, and exchanges variables with `student_variables`.

    The student gets every variable that a teacher's cell binds. The teacher's cells get only those
    names from the student that the `solution_sources` bind.
    """

    def __init__(self, student_variables: dict[str, Any], solution_sources: Iterable[str]) -> None:
        self.variables: dict[str, Any] = {"__name__": "__main__"}
        if "get_ipython" in student_variables:  # magics are calls of it
            self.variables["get_ipython"] = student_variables["get_ipython"]
        self._student_variables = student_variables
        self._answer_names = {
            name for source in solution_sources for name in _find_bound_names(_to_python(source))
        }

    def run_given_cell(self, source: str) -> None:
        """Run a cell that is handed out complete. Its last value is not displayed."""
        self._run_cell(source)

    def run_check(self, source: str) -> float | bool | None:
        """Run a check, and return its last value if that is a number or a truth value."""
        value = self._run_cell(source)
        if isinstance(value, np.generic | np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bool):
            return value
        return float(value) if isinstance(value, numbers.Real) else None

    def _run_cell(self, source: str) -> Any:
        """Run `source`, and return the value of its last statement if that is an expression."""
        code = _to_python(source)
        _copy_variables(self._answer_names, self._student_variables, self.variables)
        module = ast.parse(code)
        last_statement = module.body[-1] if module.body else None
        last_expression = last_statement.value if isinstance(last_statement, ast.Expr) else None
        if last_expression:
            module.body.pop()
        try:
            exec(compile(module, "<cell>", "exec"), self.variables)
            if last_expression is None:
                return None
            return eval(compile(ast.Expression(last_expression), "<cell>", "eval"), self.variables)
        finally:
            # A star import binds names that the symbol table does not list.
            new_names = self.variables.keys() - self._student_variables.keys()
            names = _find_bound_names(code) | new_names
            _copy_variables(names, self.variables, self._student_variables)


def _to_python(source: str) -> str:
    """Return a cell's source with IPython's syntax, such as magics, translated."""
    return str(TransformerManager().transform_cell(source))


def _find_bound_names(code: str) -> set[str]:
    """Return the global names that `code` assigns, defines or imports."""
    symbols = symtable.symtable(code, "<cell>", "exec").get_symbols()
    return {symbol.get_name() for symbol in symbols if symbol.is_assigned() or symbol.is_imported()}


def _copy_variables(names: Iterable[str], source: dict[str, Any], target: dict[str, Any]) -> None:
    target.update({name: source[name] for name in names if name in source})
