"""Run one program, and end every process that it starts. This file is run as a script.

It is a process of its own so that it can still clean up when its parent is killed. Its argument
is a request in JSON. It stops the program when its standard input receives a byte, or is closed.
"""

import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import psutil

_SET_CHILD_SUBREAPER = 36


def _adopt_orphans() -> Callable[[], object]:
    """Become the parent of orphaned descendants. Return a function to call before exiting."""
    if sys.platform == "win32":
        kernel32, handle = ctypes.WinDLL("kernel32"), ctypes.c_void_p
        kernel32.CreateJobObjectW.restype = kernel32.GetCurrentProcess.restype = handle
        job = handle(kernel32.CreateJobObjectW(None, None))
        kernel32.AssignProcessToJobObject(job, handle(kernel32.GetCurrentProcess()))
        return lambda: kernel32.TerminateJobObject(job, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    return lambda: None


def _list_descendants() -> set[psutil.Process]:
    return set(psutil.Process().children(recursive=True))


def _kill_descendants(program: subprocess.Popen[bytes], excluded: set[psutil.Process]) -> None:
    processes = _list_descendants() - excluded
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(program.pid, signal.SIGKILL)
    while processes:
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        _, survivors = psutil.wait_procs(processes, timeout=5)
        excluded = excluded.union(survivors)
        processes = _list_descendants() - excluded  # one may have started another in the meantime


def main() -> None:
    """Run the request, and print its exit ``code``, or the ``error`` that kept it from starting."""
    request = json.loads(sys.argv[1])
    finalize = _adopt_orphans()
    preexisting = _list_descendants()  # on Windows, the host of this process's console
    try:
        with open(request["log"], "wb") as log:  # noqa: PTH123 (pathlib slows the start)
            program = subprocess.Popen(
                request["arguments"],
                cwd=request["directory"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
    except OSError as error:
        print(json.dumps({"error": error.strerror or str(error)}))
        return
    finished, orphaned = threading.Event(), threading.Event()

    def wait_for_stop_request() -> None:
        if not os.read(sys.stdin.fileno(), 1):
            orphaned.set()
        finished.set()

    def wait_for_program() -> None:
        program.wait()
        finished.set()

    signal.signal(signal.SIGTERM, lambda *_: finished.set())
    for target in (wait_for_stop_request, wait_for_program):
        threading.Thread(target=target, daemon=True).start()
    finished.wait()
    code = program.returncode
    _kill_descendants(program, preexisting)
    if orphaned.is_set():
        shutil.rmtree(request["root"], ignore_errors=True)
    else:
        print(json.dumps({"code": code}), flush=True)
    finalize()


if __name__ == "__main__":
    main()
