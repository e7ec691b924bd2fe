"""The Jupyter kernel in which notebooks run. It can start before papermill has been imported."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from queue import Empty
from typing import Any, Self

import psutil
from jupyter_client.blocking import BlockingKernelClient
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager

from toolkit.errors import ErrorCode, SimulationError
from toolkit.studies import input_tracking
from toolkit.studies.paths import (
    DECLARED_SETTINGS_GLOBAL,
    KERNEL_PID_VARIABLE,
    MORE_NOTEBOOKS_VARIABLE,
)

# Code for the kernel. It uses __import__, so that it leaves no names in the notebook's namespace.
# The execution count continues, because HoloViews omits its scripts for a count that it has seen.
_RESET_CODE = "get_ipython().reset(new_session=False); __import__('gc').collect()"
# After a shutdown request, a kernel and multiprocessing's resource trackers wait for each other.
_EXIT_CODE = "get_ipython().ask_exit()"
_PID_EXPRESSION = "str(__import__('os').getpid())"  # on Windows it differs from the launcher's
_ERROR_CODE_EXPRESSION = "str(__import__('sys').last_value.code)"

_INTERRUPT_TIMEOUT_SECONDS = 0.3
# By default, glibc's allocator retains up to 0.2 GB of long records that have been freed.
_MALLOC_SETTINGS = {"MALLOC_MMAP_THRESHOLD_": "12000000", "MALLOC_TRIM_THRESHOLD_": "24000000"}


class _LocalKernelManager(KernelManager):
    """Starts this Python, whatever kernels are registered, and tracks the clients it creates."""

    def __init__(self) -> None:
        super().__init__(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            client_class="jupyter_client.asynchronous.AsyncKernelClient",  # papermill needs it
        )
        if "transport_encryption" in self.trait_names():
            self.transport_encryption = "auto"
        self.clients: list[Any] = []

    def client(self, **options: Any) -> Any:
        self.clients.append(super().client(**options))
        return self.clients[-1]


class NotebookKernel:
    """A kernel that runs `notebook_count` notebooks in turn. They share imports, not variables.

    It imports `preloaded_module` as soon as it starts, while the caller is still preparing.
    """

    def __init__(
        self,
        notebook_count: int = 1,
        environment: Mapping[str, str] | None = None,
        preloaded_module: str | None = None,
    ) -> None:
        self._remaining_count, self._was_used = notebook_count, False
        self._children: list[psutil.Process] = []
        self._manager = _LocalKernelManager()
        arguments = ["--IPKernelApp.log_level=CRITICAL", "--HistoryManager.enabled=False"]
        if preloaded_module:
            arguments.append(f"--IPKernelApp.exec_lines=__import__({preloaded_module!r});")
        self._manager.start_kernel(
            extra_arguments=arguments,
            env=_MALLOC_SETTINGS | dict(os.environ) | dict(environment or {}),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exception_type: type | None, *details: object) -> None:
        if not self._manager.has_kernel:
            return
        if exception_type is KeyboardInterrupt:  # compiled code ignores interrupts
            self._manager.shutdown_wait_time = _INTERRUPT_TIMEOUT_SECONDS
            self._record_children()
        self._manager.shutdown_kernel(now=not self._was_used)
        self._terminate_children()

    @contextmanager
    def acquire(
        self, environment: Mapping[str, str], declared_names: Sequence[str] | None = None
    ) -> Iterator[KernelManager]:
        """Yield the kernel's manager for one notebook, with the variables `environment` set.

        `declared_names` are the names in its parameters cells, whose tags a kernel cannot see.
        """
        self._remaining_count -= 1
        variables = {input_tracking.INPUT_LOG_VARIABLE: ""} | dict(environment)
        variables[MORE_NOTEBOOKS_VARIABLE] = "1" if self._remaining_count else ""
        statements = [_RESET_CODE] if self._was_used else []
        arguments = f"{variables!r}, {KERNEL_PID_VARIABLE}={_PID_EXPRESSION}"
        statements.append(f"__import__('os').environ.update({arguments})")
        if declared_names is not None:
            statements.append(f"{DECLARED_SETTINGS_GLOBAL} = {list(declared_names)!r}")
        if variables[input_tracking.INPUT_LOG_VARIABLE]:
            module = f"__import__('importlib').import_module({input_tracking.__name__!r})"
            statements.append(f"{module}.start_tracking()")
        self._execute("\n".join(statements))
        self._was_used = True
        try:
            yield self._manager
        finally:
            while self._manager.clients:
                self._manager.clients.pop().stop_channels()
        if not self._remaining_count:  # it exits while the caller renders the report
            self._record_children()
            with suppress(SimulationError):  # it has exited already
                self._execute(_EXIT_CODE)

    def read_error_code(self) -> ErrorCode | None:
        """Return the code of the last exception in the kernel, or None if it has none."""
        with suppress(SimulationError, KeyError, ValueError):
            reply = self._execute("", {"code": _ERROR_CODE_EXPRESSION})
            return ErrorCode(reply["user_expressions"]["code"]["data"]["text/plain"].strip("'"))
        return None

    def wait_for_exit(self) -> None:
        """If the kernel has run its last notebook, wait for it to close its files and exit."""
        if not self._remaining_count:
            self._manager.finish_shutdown(pollinterval=0.02)
            self._manager.cleanup_resources()
            self._terminate_children()

    def kill(self) -> None:
        """Kill the process, from any thread. The notebook in it then fails."""
        with suppress(AttributeError, OSError):  # it has exited already
            self._process.kill()

    @property
    def _process(self) -> Any:
        return self._manager.provisioner.process  # type: ignore[union-attr]

    def _record_children(self) -> None:
        with suppress(AttributeError, psutil.Error):  # it has exited already
            self._children = psutil.Process(self._process.pid).children(recursive=True)

    def _terminate_children(self) -> None:
        """Terminate the processes that a notebook has left running."""
        while self._children:
            with suppress(psutil.Error):
                self._children.pop().terminate()

    def _execute(self, code: str, expressions: dict[str, str] | None = None) -> dict[str, Any]:
        """Run `code` silently, evaluate `expressions`, and return the content of the reply."""
        client = BlockingKernelClient()
        client.load_connection_info(self._manager.get_connection_info())
        client.start_channels(iopub=False, stdin=False, hb=False, control=False)
        try:
            client.execute(code, silent=True, user_expressions=expressions)
            while self._manager.is_alive():
                with suppress(Empty):
                    return client.get_shell_msg(timeout=0.5)["content"]
        finally:
            client.stop_channels()
        raise SimulationError("Python died before the notebook started. Run the command again.")
