"""The files that a calibration was made from, and the dyr records that it delivers."""

import hashlib
import tempfile
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from toolkit.calibration.outcome import Outcome
from toolkit.errors import TrustWarning
from toolkit.io.psse import dyr_records
from toolkit.io.psse.dyr import parse_dyr
from toolkit.io.text import decode_text
from toolkit.studies.paths import find_file

_COMTRADE_SUFFIXES, _PSCAD_SUFFIXES = (".cfg", ".dat"), (".inf", ".out")


class FileRecord(NamedTuple):
    """A file's name, its `purpose` in the calibration, and the SHA-256 of its content."""

    name: str
    purpose: str
    sha256: str


class DeliveredDyr(NamedTuple):
    """calibrated.dyr, the `records` of some units in it, and the values that it cannot hold."""

    file: FileRecord
    records: str
    omitted_values: dict[str, float]


def describe_delivered_dyr(outcome: Outcome, unit_names: Collection[str]) -> DeliveredDyr:
    """Write calibrated.dyr to a temporary directory, and read back the records of some units."""
    with (
        tempfile.TemporaryDirectory() as directory,
        warnings.catch_warnings(action="ignore", category=TrustWarning),  # they are findings
    ):
        path = Path(directory, "calibrated.dyr")
        omitted_values = outcome.write_dyr(path)
        content, case = path.read_bytes(), outcome.job.case
        if outcome.verdict == "rejected":
            records = ""
        elif isinstance(case, dict) and "dyr" in case:
            lines = decode_text(content, path, case.get("encoding")).split("\n")
            records = _extract_records(lines, unit_names)
        else:
            values = {k: value for k, value in outcome.delivered.items() if k not in omitted_values}
            records = "".join(dyr_records(outcome.job.grid_case, k, values) for k in unit_names)
    file = FileRecord(path.name, "delivered", hashlib.sha256(content).hexdigest())
    return DeliveredDyr(file, records.rstrip(), omitted_values)


def _extract_records(lines: list[str], unit_names: Collection[str]) -> str:
    """Return those lines of a dyr file that hold the records of some units."""
    line_indices = {
        index
        for record in parse_dyr(lines, "calibrated.dyr")
        if record.is_supported and record.machine in unit_names
        for index in range(record.line - 1, record.fields[-1].line)
    }
    return "\n".join(lines[index].rstrip() for index in sorted(line_indices))


def list_input_files(outcome: Outcome) -> list[FileRecord]:
    """Return each file that was read. Its directory is named only if two files share a name."""
    purposes: dict[Path, str] = {}
    for path, purpose in _iterate_input_paths(outcome):
        purposes.setdefault(path.resolve(), purpose)
    names = [path.name for path in purposes]
    return [
        FileRecord(
            path.name if names.count(path.name) == 1 else "/".join(path.parts[-2:]),
            purpose,
            _compute_sha256(path),
        )
        for path, purpose in purposes.items()
    ]


def _iterate_input_paths(outcome: Outcome) -> Iterator[tuple[Path, str]]:
    case = outcome.job.case
    if isinstance(case, dict):
        yield from ((find_file(str(case[k])), "case") for k in ("raw", "dyr") if case.get(k))
    elif case and case != "ieee9":
        yield find_file(case), "case"
    yield from ((find_file(file), "devices") for file in _to_list(outcome.job.devices))
    for experiment in outcome.setup.experiments:
        simulator = experiment.settings.simulator or {}
        directory = find_file(simulator.get("folder", "."))
        for key in ("path", "template", "files", "command"):
            for path in (directory / str(name) for name in _to_list(simulator.get(key))):
                files = sorted(path.rglob("*")) if key == "files" and path.is_dir() else [path]
                yield from ((file, "simulator") for file in files if file.is_file())
        for item in _to_list(experiment.settings.recording):
            path = find_file(item["file"] if isinstance(item, dict) else item)
            yield from ((file, "recording") for file in [path, *list_record_files(path)])


def list_record_files(path: Path) -> list[Path]:
    """Return all files of the COMTRADE or PSCAD record at `path`; none for another format."""
    is_pscad = path.suffix.lower() in _PSCAD_SUFFIXES
    suffixes = _PSCAD_SUFFIXES if is_pscad else _COMTRADE_SUFFIXES
    if path.suffix.lower() not in suffixes:
        return []

    def get_record_name(file: Path) -> str:  # PSCAD numbers its files: run_01.out, run_02.out
        return (file.stem.rstrip("0123456789").rstrip("_") if is_pscad else file.stem).lower()

    return [
        file
        for file in sorted(path.parent.iterdir())
        if file.suffix.lower() in suffixes and get_record_name(file) == get_record_name(path)
    ]


def _to_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []


def _compute_sha256(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return "not found when the report was written"
