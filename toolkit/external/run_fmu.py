"""Simulate ``model.fmu`` once, as ``request.json`` says. This file is run as a script.

An FMU is native code. In a process of its own, a crash or a hang affects only one run.
"""

import json
import sys
from pathlib import Path
from typing import Any

import fmpy
import numpy as np


def _print_log_message(*arguments: Any) -> None:
    """FMI 2 and 3 both pass the message last."""
    print((arguments[-1] or b"").decode(errors="replace"), flush=True)


def _patch_solver(max_step: float) -> None:
    """Replace FMPy's solver in this process, as FMPy has no options for two corrections.

    It holds each input constant during a step, which delays the input. It also takes steps of up
    to a fiftieth of the run, which skip short events.
    """
    from fmpy import sundials

    class InputTrackingSolver(sundials.CVodeSolver):
        def __init__(self, **options: Any) -> None:
            super().__init__(**options | {"maxStep": max_step, "maxNumSteps": 100_000})

        def f(self, time: float, *arguments: Any) -> int:
            self.set_time(time)
            self.input.apply(time, discrete=False)
            return super().f(time, *arguments)

    sundials.CVodeSolver = InputTrackingSolver


def main() -> None:
    """Write ``result.npy``: the time, and then a row for each signal."""
    request = json.loads(Path("request.json").read_text(encoding="utf-8"))
    inputs = np.load("inputs.npy") if Path("inputs.npy").exists() else None
    try:
        if request["fmi_type"] == "ModelExchange":
            _patch_solver(request.pop("max_step"))
        directory = fmpy.extract("model.fmu", str(Path("unpacked").absolute()))
        result = fmpy.simulate_fmu(
            directory,
            model_description=fmpy.read_model_description(directory, validate=False),
            input=inputs,
            logger=_print_log_message,
            **request,
        )
    except Exception as error:  # FMPy raises plain exceptions
        sys.exit(str(error) or repr(error))
    np.save("result.npy", np.array([result[name] for name in ("time", *request["output"])], float))


if __name__ == "__main__":
    main()
