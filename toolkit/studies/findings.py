"""A study's findings as data: their type, their codes, and the file ``findings.json``."""

import json
from collections.abc import Iterable, Mapping
from enum import StrEnum, auto
from pathlib import Path
from typing import Any, NamedTuple

from toolkit.files import write_atomically

FINDINGS_FILE = "findings.json"
FINDINGS_FORMAT = 1

_METADATA_KEY = "nfim_findings"


class StudyFindingCode(StrEnum):
    """The subject of a finding. Programs branch on it; the wording may change."""

    OTHER = auto()  # a finding of the user's own
    SETTINGS = auto()
    OTHER_VALUES_EXACT = auto()

    # The perturbation study
    ALPHA_CHOSEN = auto()
    ALPHA_NOT_REACHED = auto()
    NFIM_GROWTH = auto()
    NOISE_LIMIT = auto()
    STABLE = auto()
    UNSTABLE = auto()

    # The Monte Carlo studies
    VOLUME_ORDER = auto()
    NUMERICAL_BOUND = auto()
    SIGNAL_CHOICE = auto()
    CRITERIA_AGREE = auto()
    PAPER_ORDER = auto()
    PAPER_CHOICE = auto()
    PAPER_VARIANCES = auto()
    ZERO_TRUE_VALUE = auto()
    CONVERGENCE = auto()
    UNIDENTIFIABLE = auto()
    TOO_FEW_FITS = auto()
    VARIANCE_BOUND = auto()
    BIAS = auto()

    # The comparison of engines
    ENGINES_AGREE = auto()

    # Designs
    BEST_DESIGN = auto()
    RANK_STABILITY = auto()
    LIMITING_VALUES = auto()
    INPUT_GAIN = auto()
    WEAK_DESIGN = auto()
    PREDICTION_HOLDS = auto()


class StudyFinding(NamedTuple):
    """A statement about a run. `holds` is True or False for a check, and None for information."""

    holds: bool | None
    text: str
    code: str = StudyFindingCode.OTHER


def _to_records(findings: Iterable[StudyFinding]) -> list[dict[str, Any]]:
    return [
        {"code": str(code), "holds": None if holds is None else bool(holds), "text": text}
        for holds, text, code in findings
    ]


def build_findings_metadata(findings: Iterable[StudyFinding]) -> dict[str, Any]:
    """Return the metadata of an HTML output from which `collect_findings` recovers `findings`."""
    return {_METADATA_KEY: _to_records(findings)}


def collect_findings(notebook: Mapping[str, Any]) -> list[StudyFinding]:
    """Return the findings in the outputs of an executed `notebook`, in order."""
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", ())]
    return [
        StudyFinding(**record)
        for output in outputs
        for record in output.get("metadata", {}).get("text/html", {}).get(_METADATA_KEY, ())
    ]


def write_findings(directory: Path, findings: Iterable[StudyFinding]) -> None:
    """Write ``findings.json`` in `directory`."""
    document = {"format": FINDINGS_FORMAT, "findings": _to_records(findings)}
    write_atomically(directory / FINDINGS_FILE, json.dumps(document, indent=1, ensure_ascii=False))


def read_findings(directory: Path) -> list[StudyFinding]:
    """Return the findings of the run in `directory`. A run without findings has no file."""
    path = directory / FINDINGS_FILE
    records = json.loads(path.read_bytes())["findings"] if path.is_file() else []
    return [StudyFinding(**record) for record in records]
