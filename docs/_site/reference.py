"""The reference pages that are made from the code: ``python -m docs._site.reference``.

They are committed, so that the manual is whole without a build.
"""

import argparse
import inspect
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

import toolkit as tk
from docs._site import api
from toolkit.cli import build_parser

DIRECTORY = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- Made from the code by `python -m docs._site.reference`. Do not edit. -->"

SETTINGS = {
    "Study": "The settings of `perturbation_study`, `single_parameter_study` and "
    "`multi_parameter_study`. See [Run a study](../guides/run-a-study.md).",
    "DesignStudy": "The settings of `design_experiment`. "
    "See [Plan a test](../guides/plan-a-test.md).",
    "Calibration": "The settings of `calibrate_plant`. "
    "See [the guide to calibration](../guides/calibration.md).",
}


def _format_link(page: re.Match[str]) -> str:
    return f"[{page[2].replace('-', ' ').capitalize()}](../{page[1]})"


def to_markdown(text: str) -> str:
    """Return a docstring's sentence as one line of Markdown that can stand in a table."""
    text = re.sub(r":math:`(.+?)`", r"$\1$", " ".join(text.split())).replace("``", "`")
    parts = re.split(r"(`[^`]*`|\$[^$]*\$)", text)
    for index in range(0, len(parts), 2):  # what is neither code nor a formula
        plain = re.sub(r"([*<\[])", r"\\\1", parts[index])
        parts[index] = re.sub(r"docs/((?:\w+/)?([\w-]+)\.md(?:#[\w-]+)?)", _format_link, plain)
    return "".join(parts).replace("|", "\\|")


def format_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Return a Markdown table."""
    header = list(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def get_summary(item: Any) -> str:
    """Return the first paragraph of a docstring."""
    return to_markdown((inspect.getdoc(item) or "").split("\n\n")[0])


def build_api_page(linked: bool = False) -> str:
    """Return the list of public names. On the site, each is `linked` to its full description."""
    parts = [
        "# API",
        "After `import toolkit as tk`, each name here is `tk.NAME`. The names that begin with "
        "`views.` and `calibration.` need `from toolkit import calibration, views`.",
        "`help(tk.fit)` prints a full description: each parameter with its unit, the result, and "
        "an example. [Conventions](conventions.md) describes what all the functions share. The "
        "machines and controllers, such as `tk.GENROU` and `tk.SEXS`, are in "
        "[the device reference](device-reference.md).",
    ]
    for group in api.GROUPS:
        rows = [
            (
                f"[`{name}`](#toolkit.{name})" if linked else f"`{name}`",
                get_summary(api.get_public_objects()[name]),
            )
            for name in api.list_names(group)
        ]
        parts += [f"## {group.title}", group.description, format_table(["name", "summary"], rows)]
    return "\n\n".join(parts)


def _iter_models(annotation: Any) -> Iterator[type[BaseModel]]:
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _iter_models(inner)


def iter_nested_settings(
    model: type[BaseModel], path: str = ""
) -> Iterator[tuple[str, type[BaseModel]]]:
    """Give each setting of `model` that has settings of its own, with their model."""
    for name, field in model.model_fields.items():
        for inner in _iter_models(field.annotation):
            yield path + name, inner
            yield from iter_nested_settings(inner, f"{path}{name}.")


def _format_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True))
    if value is None or value in ("", [], {}):
        return "none"
    return "`" + json.dumps(value, ensure_ascii=False).replace('"', "") + "`"


def _format_settings_table(model: type[BaseModel]) -> str:
    rows = [
        (f"`{field.alias or name}`", to_markdown(field.description or ""), _format_default(field))
        for name, field in model.model_fields.items()
    ]
    return format_table(["setting", "meaning", "default"], rows)


def build_settings_page() -> str:
    """Return a table of the settings of each kind of params file."""
    parts = [
        "# Settings",
        "A setting has one name everywhere: in a params file, after `-p` on the command line, in "
        "a notebook's first cell, and as an argument of the classes below. The defaults are "
        "those of the classes, written in YAML. A notebook's first cell may set others.",
    ]
    for name, description in SETTINGS.items():
        model = getattr(tk, name)
        parts += [f"## {name}", description, _format_settings_table(model)]
        for path, inner in iter_nested_settings(model):
            parts += [f"### {path}", get_summary(inner), _format_settings_table(inner)]
    return "\n\n".join(parts)


def _format_argument(action: argparse.Action, flag: str) -> str:
    names = action.metavar or action.dest.upper()
    values = " ".join([names] if isinstance(names, str) else names) if action.nargs != 0 else ""
    ellipsis = "..." if action.nargs in ("+", "*") else ""
    return f"{flag} {values}{ellipsis}".strip()


def build_commands_page() -> str:
    """Return each command of ``nfim``, with its arguments."""
    (commands,) = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    parts = [
        "# Commands",
        "`nfim` is installed with the package. It exits with 0 after a success, 1 after a failed "
        "run, 2 after bad input, and 130 after an interrupt.",
    ]
    for entry in commands._choices_actions:
        command = commands.choices[entry.dest]
        actions = [action for action in command._actions if action.dest != "help"]
        usage, rows = ["nfim", entry.dest], []
        for action in sorted(actions, key=lambda action: bool(action.option_strings)):
            spellings = [_format_argument(action, flag) for flag in action.option_strings or [""]]
            usage.append(spellings[0] if action.required else f"[{spellings[0]}]")
            meaning = (action.help or "") % vars(action)
            rows.append((", ".join(f"`{one}`" for one in spellings), to_markdown(meaning)))
        description = command.description or f"{entry.help[0].upper()}{entry.help[1:]}."
        parts += [
            f"## nfim {entry.dest}",
            to_markdown(description),
            f"```text\n{' '.join(usage)}\n```",
        ]
        parts.append(format_table(["argument", "meaning"], rows))
    return "\n\n".join(parts)


def build_pages() -> dict[Path, str]:
    """Return the text of each generated page, by its path."""
    texts = {
        "api": build_api_page(),
        "settings": build_settings_page(),
        "commands": build_commands_page(),
    }
    return {DIRECTORY / f"{name}.md": f"{text}\n\n{NOTICE}\n" for name, text in texts.items()}


def write_pages() -> None:
    """Bring the committed pages up to date."""
    for path, text in build_pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    write_pages()
