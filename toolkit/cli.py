"""The nfim command. Heavy libraries load only once a notebook is to run."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from toolkit.errors import ErrorCode, InputError, SimulationError
from toolkit.files import write_atomically
from toolkit.studies.paths import check_input_paths, find_params_file, get_bundled_directory

STUDIES = ("perturbation_study", "single_parameter_study", "multi_parameter_study")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 1 for a failed run, or 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no σ
            stream.reconfigure(errors="replace")
    options = build_parser().parse_args(arguments)
    try:
        if options.command == "init":
            _copy_examples(options.directory)
        elif options.command == "sweep":
            return _run_sweep(options)
        elif options.command == "course":
            return _run_course(options)
        else:
            _run_notebooks(STUDIES if options.command == "paper" else [options.notebook], options)
    except (InputError, SimulationError, OSError) as error:
        print(f"nfim: {getattr(error, 'strerror', None) or error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("nfim: interrupted. The same command resumes a study or a sweep.", file=sys.stderr)
        return 130
    return 0


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line, from which the manual is also generated."""
    parser = argparse.ArgumentParser(
        prog="nfim", description="Identify power plant parameters with Fisher information."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    paper = commands.add_parser(
        "paper",
        help="run the paper's three studies",
        description="Run the paper's three studies in turn, with the same settings. Each writes "
        "report.html and results.nc to a directory of its own.",
    )
    run = commands.add_parser(
        "run",
        help="run one notebook",
        description="Run one notebook with the given settings. Earlier results that differ are "
        "kept in the subdirectory earlier. The same command resumes an interrupted study.",
    )
    sweep = commands.add_parser(
        "sweep",
        help="run one notebook for many settings or params files",
        description="Run one notebook for each combination of the values after --over and the "
        "params files after -f, and gather the results in one file.",
    )
    for command in (run, sweep):
        command.add_argument("notebook", help="a path, or a name such as calibrate_plant")
    for command in (paper, run):
        command.add_argument(
            "-f", "--file", metavar="PARAMS.yaml", help="a params file, or a name such as quick"
        )
    _add_sweep_arguments(sweep)
    for command in (paper, run, sweep):
        command.add_argument(
            "-p",
            "--parameter",
            nargs=2,
            action="append",
            default=[],
            metavar=("NAME", "VALUE"),
            help="one setting, in YAML; it overrides the file, and may be repeated",
        )
        command.add_argument(
            "-o",
            "--output",
            type=Path,
            default=Path("results"),
            metavar="DIR",
            help="the directory for the results; default: results",
        )
    init = commands.add_parser(
        "init",
        help="copy the notebooks, the params files and the manual to a directory",
        description="Copy the notebooks, the params files and the manual to a directory, to read "
        "and edit them there. Files that are already there are kept.",
    )
    init.add_argument("directory", type=Path, metavar="DIR", help="the directory to copy them to")
    course = commands.add_parser(
        "course",
        help="hand out the lessons to a class, and mark them",
        description="Give each student a copy of the lessons, with a plant of their own and no "
        "solutions. Later, record their tests, mark their work or make slides. The directory "
        "DIR/_teacher holds all that students must not see.",
    )
    _add_course_arguments(course)
    return parser


def _add_course_arguments(course: argparse.ArgumentParser) -> None:
    course.add_argument("directory", type=Path, metavar="DIR", help="the course's directory")
    course.add_argument(
        "--students",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="give each a copy in DIR/NAME; with --record or --mark, take only these students",
    )
    task = course.add_mutually_exclusive_group()
    task.add_argument(
        "--keep-answers",
        action="store_true",
        help="leave the folded answers to the unmarked questions in the copies",
    )
    task.add_argument(
        "--record", action="store_true", help="record the test in each student's design.json"
    )
    for flag, text in {"--mark": "mark", "--slides": "make slides of"}.items():
        task.add_argument(
            flag,
            nargs="*",
            metavar="NOTEBOOK",
            help=f"{text} these notebooks, such as 1 2 project; default: all",
        )


def _add_sweep_arguments(sweep: argparse.ArgumentParser) -> None:
    sweep.add_argument(
        "-f",
        "--file",
        nargs="+",
        action="extend",
        default=[],
        metavar="PARAMS.yaml",
        help="params files, or a pattern such as fleet/*.yaml; each is a run",
    )
    sweep.add_argument(
        "--over",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "VALUES"),
        help='a setting and its values, as 60 70 80 or "[60, 70, 80]"; may be repeated',
    )
    sweep.add_argument("--workers", type=int, metavar="N", help="runs at once; default: one a core")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster")


def _parse_overrides(options: argparse.Namespace) -> dict[str, Any]:
    from toolkit.io.yaml import parse_yaml

    return {name: parse_yaml(text, f"-p {name}") for name, text in options.parameter}


def _run_notebooks(names: Sequence[str], options: argparse.Namespace) -> None:
    from toolkit.studies.kernel import NotebookKernel

    # The kernel starts, and imports what a study needs, while this process imports papermill.
    module = "toolkit.studies.study" if names[0] in STUDIES else None
    with NotebookKernel(len(names), preloaded_module=module) as kernel:
        from toolkit.io.yaml import read_yaml
        from toolkit.studies.runner import NotebookJob, find_notebook, run_notebook

        settings = overrides = _parse_overrides(options)
        params_file = find_params_file(options.file) if options.file else None
        if params_file:
            values = read_yaml(params_file)
            check_input_paths({k: values[k] for k in values.keys() - overrides}, params_file)
            settings = values | overrides
        input_directory = params_file.parent if params_file else None
        for path in [find_notebook(name) for name in names]:
            target = options.output / path.stem
            try:
                run_notebook(NotebookJob(path, settings, input_directory, target), kernel)
            except InputError as error:
                context = f"{path.stem} with {params_file}" if params_file else path.stem
                raise InputError(f"{context}: {error}", error.code) from None
            print(f"Wrote {target / 'report.html'}")


def _run_sweep(options: argparse.Namespace) -> int:
    from toolkit.io.yaml import parse_yaml
    from toolkit.studies.sweeps.run import sweep

    over: dict[str, Any] = {}
    for name, *texts in options.over:
        if name in over:
            raise InputError(
                f"--over names {name} twice. Give all its values after one.",
                ErrorCode.DUPLICATE_NAME,
            )
        if len(texts) == 1:  # the whole list, with or without brackets
            text = texts[0] if texts[0].lstrip().startswith("[") else f"[{texts[0]}]"
            over[name] = parse_yaml(text, f"--over {name}")
        else:
            over[name] = [parse_yaml(text, f"--over {name}") for text in texts]
    results = sweep(
        options.notebook,
        over,
        options.file,
        _parse_overrides(options),
        output=options.output,
        workers=options.workers,
        scheduler=options.scheduler,
    )
    return int(results["failed"].any())


def _run_course(options: argparse.Namespace) -> int:
    if not (find_spec("nbgrader") and find_spec("cryptography")):
        raise InputError(
            'nfim course needs the extra "course". In a clone, run: pip install ".[course]"',
            ErrorCode.MISSING_DEPENDENCY,
        )
    if options.slides is not None and options.students:
        raise InputError(
            "Slides are for the whole class. Omit --students.", ErrorCode.CONFLICTING_VALUES
        )
    from toolkit.course.commands import open_course

    with open_course(
        options.directory, create=not options.record and options.mark is None
    ) as course:
        if options.record:
            return 2 if course.record(options.students) else 0
        if options.mark is not None:
            course.mark(options.mark, options.students)
        elif options.slides is not None:
            course.make_slides(options.slides)
        else:
            course.hand_out(options.students, options.keep_answers)
    return 0


def _copy_examples(directory: Path) -> None:
    copied_count = existing_count = 0
    for name in ("notebooks", "params", "docs"):
        root = get_bundled_directory(name)
        for source in sorted(root.rglob("*")):
            parts = source.relative_to(root).parts
            is_generated = any(part.startswith((".", "_")) or part == "results" for part in parts)
            if source.is_dir() or is_generated:
                continue
            target = directory.joinpath(name, *parts)
            if target.exists():
                existing_count += 1
            else:
                write_atomically(target, source.read_bytes())
                copied_count += 1
    suffix = f"; kept {existing_count} that were there" if existing_count else ""
    print(f"Copied {copied_count} files to {directory}{suffix}.")
    print(f'The manual begins at "{directory / "docs" / "index.md"}"')
    first_page = directory / "notebooks" / "start_here.ipynb"
    # With --notebook-dir, JupyterLab can also open docs/.
    print(f'Next: jupyter lab --notebook-dir="{directory}" "{first_page}"')


if __name__ == "__main__":
    sys.exit(main())
