"""The figures and tables of a notebook, collected by name and written beside its results."""

import re
from pathlib import Path
from typing import Any

from toolkit.errors import ErrorCode, InputError
from toolkit.files import write_atomically
from toolkit.plotting.style import convert_width_to_inches
from toolkit.studies.storage import stage_outputs
from toolkit.views.tables import Table


class Exhibits:
    """Collects a notebook's plots and tables, and writes them for print.

    Examples
    --------
    >>> import pandas as pd
    >>> from toolkit import views
    >>> exhibits = views.Exhibits()
    >>> gains = exhibits.add("gains", views.table(pd.DataFrame({"K (pu)": [20.0]}), "Gains"))
    >>> gains.frame.shape
    (1, 1)
    """

    def __init__(self) -> None:
        self._tables: dict[str, tuple[Table, str | float | None]] = {}
        self._figures: dict[str, tuple[Any, str | float | None]] = {}

    def add[T](self, name: str, item: T, width: str | float | None = None) -> T:
        """Store a plot or a table, and return it so that the cell shows it.

        Parameters
        ----------
        name : str
            The file's name without its extension: letters, digits, ``_`` and ``-``.
        item : plot, Table or None
            What `save_figure` takes, or a table. It replaces an earlier one of its kind and name.
            None is skipped: a view returns it when a run has nothing to show.
        width : {"column", "page"} or float, optional
            The printed width, as in `save_figure`.

        Returns
        -------
        plot, Table or None
            `item` itself.
        """
        if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
            message = f"name may contain only letters, digits, _ and -, got {name!r}."
            raise InputError(message, ErrorCode.INVALID_VALUE)
        if width is not None:
            convert_width_to_inches(width)  # fail in this cell, not when saving
        if isinstance(item, Table):
            self._tables[name] = item, width
        elif item is not None:
            self._figures[name] = item, width
        return item

    def save(self, notebook: str) -> None:
        """Write ``figures/NAME.pdf``, ``tables/NAME.tex`` and ``tables/NAME.csv``.

        Call it after the study's ``save`` or `save_results`.

        Parameters
        ----------
        notebook : str
            The name under which the results were saved. The files go into the same directory.
        """
        with stage_outputs(notebook) as directory:
            self._write_files(directory, notebook)

    def _write_files(self, directory: Path, notebook: str) -> None:
        for name, (table, width) in self._tables.items():
            latex = table.to_latex(width or "column", label=f"tab:{notebook}:{name}")
            write_atomically(directory / "tables" / f"{name}.tex", latex)
            # Without the byte order mark, Excel misreads σ and ².
            write_atomically(directory / "tables" / f"{name}.csv", "\ufeff" + table.to_csv())
        for name, (plot, width) in self._figures.items():
            from toolkit.views.figures import save_figure  # slow to import, so only if needed

            save_figure(plot, directory / "figures" / f"{name}.pdf", width)
