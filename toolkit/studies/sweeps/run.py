"""Run a sweep on this computer's cores or on a Dask cluster, and reuse its finished runs."""

import os
import sys
import tempfile
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from toolkit.compute import get_core_count
from toolkit.errors import InputError, SimulationError
from toolkit.files import PathLike, check_writable, compute_checksum, list_files, write_atomically
from toolkit.io.results import read_results, write_results
from toolkit.models.fingerprint import ReuseValidator, Stamp
from toolkit.models.protocol import check_integer
from toolkit.studies import storage
from toolkit.studies.findings import read_findings
from toolkit.studies.input_tracking import are_inputs_unchanged
from toolkit.studies.kernel import NotebookKernel
from toolkit.studies.runner import (
    NotebookJob,
    find_notebook,
    get_failed_notebook_path,
    read_notebook,
    run_notebook,
)
from toolkit.studies.sweeps import index
from toolkit.studies.sweeps.plan import (
    Axes,
    RunIndex,
    SweepRun,
    check_runs,
    compute_run_fingerprint,
    plan_runs,
)
from toolkit.studies.sweeps.stack import stack_results
from toolkit.studies.workers import workers as start_workers

type _Completions = Generator[tuple[str, str]]
"""Yields each run's name as it finishes, with its error message, or "" after a success."""


def sweep(
    notebook: PathLike,
    over: Mapping[str, Sequence[Any]] | None = None,
    files: Sequence[PathLike] = (),
    settings: Mapping[str, Any] | None = None,
    *,
    output: PathLike = "results",
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.Dataset:
    """Run a notebook for each params file and each combination of values, and stack the results.

    All the settings are checked before the first run starts. A run that fails does not stop the
    others. Finished runs are reused if their code, settings and input files are unchanged, and if
    repeating one of them gives the same results. See docs/guides/sweeps.md.

    Parameters
    ----------
    notebook : str or Path
        A path, or a name such as ``"single_parameter_study"``.
    over : dict, optional
        The values of each swept setting. Any name in the parameters cell may be swept.
    files : list of str or Path, optional
        Params files, or patterns such as ``"fleet/*.yaml"``.
    settings : dict, optional
        Settings for every run. They override the files.
    output : str or Path
        ``results.nc``, ``index.html`` and the directory ``runs`` go in ``output/<notebook>``.
    workers : int, optional
        The number of concurrent runs; by default one for each core.
    scheduler : str, optional
        The address of a Dask cluster that executes the runs.

    Returns
    -------
    xarray.Dataset
        The runs' variables, with a dimension for each name in `over`, and ``run`` if there are
        several files. ``failed`` marks the runs that did not finish.
    """
    path = find_notebook(os.fspath(notebook))
    source, directory = read_notebook(path), Path(output) / path.stem
    worker_count = get_core_count() if workers is None else check_integer("workers", workers, 1)
    axes, runs = plan_runs(over or {}, files, settings or {})
    check_writable(directory)
    fingerprints = {run.name: compute_run_fingerprint(source, run) for run in runs}
    state = _SweepState(path, directory, axes, runs, fingerprints)
    stamps = {run.name: stamp for run in runs if (stamp := state.read_stamp(run))}
    check_runs(source, path, [run for run in runs if run.name not in stamps], directory)
    with storage.open_stage(directory) as stage:
        validator = ReuseValidator()
        probe_names = validator.select_probes(stamps)
        if probe_names:
            print(f"Repeating {', '.join(probe_names)}, to check that finished runs are current.")
        state.execute(probe_names, validator.generation, worker_count, scheduler)
        for name in probe_names:
            validator.record_probe(stamps[name], state.compute_output_checksum(name))
        for name in probe_names:  # they ran before the generation was known
            state.set_generation(name, validator.generation)
        reused_names = [
            name for name in stamps if name not in probe_names and validator.is_valid(stamps[name])
        ]
        if reused_names:
            print(f"Skipping {len(reused_names)} of {len(runs)} runs, which are done.")
        for name in reused_names:
            state.record_outcome(name)
        pending_names = [run.name for run in runs if run.name not in state.outcomes]
        state.execute(pending_names, validator.generation, worker_count, scheduler)
        stacked = stack_results(axes, state.results)
        description = {"notebook": path.stem, "over": axes, "settings": dict(settings or {})}
        write_results(stage / storage.RESULTS_FILE, stacked, description)
        storage.announce_archive(storage.publish(stage, directory))
        state.write_index(stacked)
    for run in runs:
        if run.position not in state.results:
            print(f"{run.name} failed: {state.outcomes[run.name].notes}", file=sys.stderr)
    print(f"{index.summarize_verdicts(runs, state.outcomes)}. Wrote {directory / 'index.html'}")
    return read_results(directory)


class _SweepState:
    """The runs of one sweep by name, with the `results` and `outcomes` of those that have ended."""

    def __init__(
        self,
        path: Path,
        directory: Path,
        axes: Axes,
        runs: list[SweepRun],
        fingerprints: Mapping[str, str],
    ) -> None:
        self._path, self._directory, self._axes = path, directory, axes
        self._runs = {run.name: run for run in runs}
        self._fingerprints = fingerprints
        self.results: dict[RunIndex, xr.Dataset] = {}
        self.outcomes: dict[str, index.RunOutcome] = {}

    def _get_run_directory(self, name: str) -> Path:
        return self._directory / "runs" / name

    def read_stamp(self, run: SweepRun) -> Stamp | None:
        """Return the stamp of `run` if it is stored, intact, and its known inputs are unchanged."""
        directory = self._get_run_directory(run.name)
        provenance = storage.read_manifest(directory).provenance
        with suppress(KeyError, TypeError):
            if (
                provenance["fingerprint"] == self._fingerprints[run.name]
                and storage.is_intact(directory)
                and are_inputs_unchanged(provenance["inputs"], run.input_directory)
            ):
                return Stamp(provenance["generation"], self._compute_stored_checksum(run.name))
        return None

    def _compute_stored_checksum(self, name: str) -> str:
        directory = self._get_run_directory(name)
        return compute_checksum(
            storage.compute_results_checksum(directory), read_findings(directory)
        )

    def compute_output_checksum(self, name: str) -> str | None:
        """Return a hash of the results and findings of a run that has ended; None if it failed."""
        has_finished = self._runs[name].position in self.results
        return self._compute_stored_checksum(name) if has_finished else None

    def set_generation(self, name: str, generation: str) -> None:
        """Assign a run that has just finished to `generation`."""
        if self._runs[name].position in self.results:
            directory = self._get_run_directory(name)
            manifest = storage.read_manifest(directory)
            manifest.provenance["generation"] = generation
            storage.write_manifest(directory, manifest)

    def execute(
        self, names: list[str], generation: str, worker_count: int, scheduler: str | None
    ) -> None:
        """Execute the runs `names`, store them under `generation`, and record each as it ends."""
        jobs = {}
        for name in names:
            run, target = self._runs[name], self._get_run_directory(name)
            provenance = {"fingerprint": self._fingerprints[name], "generation": generation}
            jobs[name] = NotebookJob(
                self._path, run.settings, run.input_directory, target, True, provenance
            )
        if not jobs:
            return
        self.write_index()
        completions = (
            _run_on_cluster(jobs, scheduler) if scheduler else _run_locally(jobs, worker_count)
        )
        with closing(completions):
            for name, error_message in completions:
                self.record_outcome(name, error_message)
                counter = f"[{len(self.outcomes)}/{len(self._runs)}]"
                print(f"{counter} {name}: {self.outcomes[name].verdict}", flush=True)
                self.write_index()

    def record_outcome(self, name: str, error_message: str = "") -> None:
        """Load the results of a run that has ended, or record why it failed."""
        directory = self._get_run_directory(name)
        if not error_message:
            try:
                has_results = (directory / storage.RESULTS_FILE).exists()
                results = read_results(directory) if has_results else xr.Dataset()
            except InputError as error:  # the notebook wrote that file in its own way
                error_message = str(error)
        if error_message:
            self.outcomes[name] = index.build_failed_outcome(directory, error_message)
        else:
            self.results[self._runs[name].position] = results
            self.outcomes[name] = index.read_outcome(directory, results)

    def write_index(self, stacked: xr.Dataset | None = None) -> None:
        """Write ``index.html``, with the main numbers of any `stacked` results."""
        runs = list(self._runs.values())
        index.write_index(self._directory / "index.html", self._axes, runs, self.outcomes, stacked)


def _try_run(job: NotebookJob, kernel: NotebookKernel) -> str:
    """Run `job`, and return its error message, or "" after a success."""
    get_failed_notebook_path(job.target).unlink(missing_ok=True)
    try:
        run_notebook(job, kernel)
    except (InputError, SimulationError, OSError) as error:
        return str(getattr(error, "strerror", None) or error).partition("\nThe traceback")[0]
    except Exception as error:  # raised by Jupyter's libraries
        return f"{type(error).__name__}: {error}"
    return ""


def _run_locally(jobs: Mapping[str, NotebookJob], worker_count: int) -> _Completions:
    """Run each job in a kernel of its own, on which a thread waits."""
    worker_count = min(worker_count, len(jobs))
    environment = {"NFIM_CORES": str(max(get_core_count() // worker_count, 1))}
    kernels: dict[str, NotebookKernel] = {}
    is_cancelled = False

    def run_job(name: str) -> str:
        with NotebookKernel(environment=environment) as kernels[name]:
            return "" if is_cancelled else _try_run(jobs[name], kernels[name])

    with ThreadPoolExecutor(worker_count) as threads:
        names = {threads.submit(run_job, name): name for name in jobs}
        try:
            yield from ((names[future], future.result()) for future in _iterate_completed(names))
        finally:  # after an interrupt, kernels are still running
            is_cancelled = True
            threads.shutdown(wait=False, cancel_futures=True)
            for kernel in list(kernels.values()):
                kernel.kill()


def _run_on_cluster(jobs: Mapping[str, NotebookJob], address: str) -> _Completions:
    """Send each job and its notebook to a Dask worker, and store the files that come back."""
    with start_workers(scheduler=address) as executor:
        from distributed import KilledWorker

        assert executor is not None
        names = {
            executor.submit(_run_on_worker, job, job.path.read_bytes()): name
            for name, job in jobs.items()
        }
        for future in _iterate_completed(names):
            name = names.pop(future)
            try:
                error_message, files, failed_notebook = future.result()
                _store_remote_files(jobs[name].target, files, failed_notebook)
            except KilledWorker:
                error_message = "It killed several workers, perhaps for lack of memory."
            except OSError as error:
                if isinstance(error, ConnectionError) or not error.strerror:  # the scheduler's
                    raise
                error_message = error.strerror
            yield name, error_message


def _run_on_worker(job: NotebookJob, notebook: bytes) -> tuple[str, dict[str, bytes], bytes]:
    """Return the job's error message, the files that it published, and any failed notebook."""
    environment = {"NFIM_CORES": os.environ.get("NFIM_CORES") or "1"}
    with (
        tempfile.TemporaryDirectory() as directory,
        NotebookKernel(environment=environment) as kernel,
    ):
        path = write_atomically(Path(directory, job.path.name), notebook)
        target = Path(directory, "run")
        error_message = _try_run(replace(job, path=path, target=target), kernel)
        files = {name: (target / name).read_bytes() for name in list_files(target)}
        failed_path = get_failed_notebook_path(target)
        return error_message, files, failed_path.read_bytes() if failed_path.exists() else b""


def _store_remote_files(target: Path, files: Mapping[str, bytes], failed_notebook: bytes) -> None:
    get_failed_notebook_path(target).unlink(missing_ok=True)
    if failed_notebook:
        write_atomically(get_failed_notebook_path(target), failed_notebook)
    if files:
        with storage.open_stage(target) as stage:
            for name, content in files.items():
                write_atomically(stage / name, content)
            storage.publish(stage, target, storage.read_manifest(stage).provenance)


def _iterate_completed(futures: Mapping[Future[Any], str]) -> Iterator[Future[Any]]:
    pending = set(futures)
    while pending:  # without a timeout, Windows would not deliver Ctrl+C
        done, pending = wait(pending, timeout=1, return_when=FIRST_COMPLETED)
        yield from done
