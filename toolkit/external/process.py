"""Run another program in a temporary directory, with a timeout and a concurrency limit."""

import hashlib
import json
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from toolkit.errors import ErrorCode, InputError
from toolkit.files import explain_write_errors, get_cache_directory

_POLL_SECONDS = 0.05
_MAX_LOG_BYTES = 200_000
_QUOTED_LINE_COUNT = 10
_ERROR_PATTERN = re.compile(r"error|fatal|fail|abort|licen[cs]e", re.IGNORECASE)


class ProgramFailure(Exception):
    """One run gave no usable output. It does not affect the other runs."""


class RunDirectory:
    """The working directory `path` of one run, and the log of what the program printed."""

    def __init__(self, root: Path, cancelled: threading.Event) -> None:
        self.path = root / "run"
        self.path.mkdir()
        self._log_path = root / "log"
        self._cancelled = cancelled

    def execute(self, arguments: Sequence[str], timeout: float | None) -> None:
        """Run a program to its end, or raise `ProgramFailure`. No process outlives the call."""
        request = {
            "arguments": list(arguments),
            "directory": str(self.path),
            "log": str(self._log_path),
            "root": str(self.path.parent),
        }
        deadline = time.monotonic() + (timeout or float("inf"))
        # In a session of its own, so that Ctrl+C cannot kill the supervisor before it cleans up.
        supervisor = subprocess.Popen(
            [*build_script_command("supervise.py"), json.dumps(request)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        try:
            while (
                supervisor.poll() is None
                and time.monotonic() < deadline
                and not self._cancelled.is_set()
            ):
                with suppress(subprocess.TimeoutExpired):
                    supervisor.wait(_POLL_SECONDS)
        finally:
            reply, error_output = supervisor.communicate(b"stop")
        if not reply:
            raise ProgramFailure(
                f"was ended from outside. {error_output.decode(errors='replace')[-300:]}"
            )
        outcome = json.loads(reply.splitlines()[-1])
        if "error" in outcome:
            raise InputError(
                f"Cannot start {arguments[0]}: {outcome['error']}. The command must begin with a "
                "program. Put a script's interpreter before it.",
                ErrorCode.INVALID_MODEL,
            )
        if outcome["code"] is None:
            timed_out = time.monotonic() >= deadline
            raise ProgramFailure(
                f"was stopped at its time limit of {timeout:g} s (`timeout`)."
                if timed_out
                else "was interrupted."
            )
        if outcome["code"]:
            raise ProgramFailure(_describe_exit(outcome["code"]))

    def quote_logs(self, log_names: Sequence[str] = ()) -> str:
        """Return excerpts of what the program printed, and of its files `log_names`."""
        lines = [
            line
            for path in (self._log_path, *(self.path / name for name in log_names))
            for line in _read_log_excerpt(path)
        ]
        return "It printed:\n    " + "\n    ".join(lines) if lines else "It printed nothing."


def build_script_command(name: str) -> list[str]:
    """Return the command that runs a script of this package, without importing the package."""
    return [sys.executable, "-P", str(Path(__file__).with_name(name))]


@contextmanager
def create_run_directory(cancelled: threading.Event) -> Iterator[RunDirectory]:
    """Yield a temporary `RunDirectory`, whose program is killed when `cancelled` is set."""
    with tempfile.TemporaryDirectory(prefix="nfim-", ignore_cleanup_errors=True) as root:
        yield RunDirectory(Path(root), cancelled)


@contextmanager
def acquire_slot(
    program_name: str, count: int | None, cancelled: threading.Event
) -> Iterator[None]:
    """Wait for one of `count` file locks that all processes share. Exiting releases the lock."""
    if count is None:
        yield
        return
    directory = (
        get_cache_directory() / "slots" / hashlib.sha256(program_name.encode()).hexdigest()[:16]
    )
    locks = [filelock.FileLock(directory / f"{number}.lock") for number in range(count)]
    with explain_write_errors(directory):
        directory.mkdir(parents=True, exist_ok=True)
        while not (acquired_lock := next(filter(_try_acquire, locks), None)):
            if cancelled.wait(_POLL_SECONDS):
                raise ProgramFailure("was interrupted.")
    try:
        yield
    finally:
        acquired_lock.release()


def _try_acquire(lock: filelock.BaseFileLock) -> bool:
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        return False
    return True


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"crashed with signal {-code} ({signal.strsignal(-code)})."
    if code >= 0xC0000000:  # how Windows reports a crash
        return f"crashed with the code {code:#X}."
    return f"ended with the exit code {code}."


def _read_log_excerpt(path: Path) -> list[str]:
    """Return a log's last lines, preceded by the first earlier lines that mention an error."""
    try:
        with path.open("rb") as stream:
            content = stream.read(_MAX_LOG_BYTES)
            if (size := path.stat().st_size) > 2 * _MAX_LOG_BYTES:
                stream.seek(size - _MAX_LOG_BYTES)
            content += stream.read(_MAX_LOG_BYTES)
    except OSError:
        return []
    text = content.decode(errors="replace")
    # Remove terminal colour codes and control characters.
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x1b]", "", text)
    lines = [line.strip()[:300] for line in text.splitlines() if line.strip()]
    error_lines = [line for line in lines[:-_QUOTED_LINE_COUNT] if _ERROR_PATTERN.search(line)][:4]
    return [
        *error_lines,
        *(["…"] if len(lines) > _QUOTED_LINE_COUNT else []),
        *lines[-_QUOTED_LINE_COUNT:],
    ]
