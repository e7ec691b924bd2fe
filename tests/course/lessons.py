"""The lessons' cells, and a way to run them in this process."""

import nbformat

from toolkit.studies.paths import get_bundled_directory

LESSON_DIRECTORY = get_bundled_directory("notebooks") / "lessons"
LESSON_NAMES = sorted(path.stem for path in LESSON_DIRECTORY.glob("[0-9]*.ipynb"))


def read_lesson(name):
    return nbformat.read(LESSON_DIRECTORY / f"{name}.ipynb", 4)


def get_cell_role(cell):
    """Return "solution", "grade", the cell's tag, or else its type."""
    entry = cell.metadata.get("nbgrader", {})
    roles = [role for role in ("solution", "grade") if entry.get(role)]
    return [*roles, *cell.metadata.get("tags", []), cell.cell_type][0]


def run_cells(cells, seed):
    """Run the code cells with this seed, and return their variables. No plot is rendered."""
    variables = {}
    for cell in cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, cell.id, "exec"), variables)
        if get_cell_role(cell) == "parameters":
            variables["seed"] = seed
    return variables
