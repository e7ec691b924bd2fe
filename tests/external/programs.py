"""A fake simulator for the tests of CommandModel, with hooks to inject faults."""

import time

import numpy as np
import psutil

from toolkit.external.command import CommandModel

TIME = np.linspace(0, 4, 41)
SCRIPT = """\
import math, os, subprocess, sys, time
K, T = @{K}@, @{T}@
def log(name, text):
    with open(os.path.join(os.environ["LOG_DIR"], name), "a") as stream:
        stream.write(f"{text}\\n")
def start_descendants():
    "A grandchild in a session of its own, whose parent is gone, and a plain child."
    sleep = [sys.executable, "-S", "-c", "import time; time.sleep(100)"]
    code = f"import subprocess as s; print(s.Popen({sleep}, stdout=-3, start_new_session=True).pid)"
    orphan = int(subprocess.check_output([sys.executable, "-S", "-c", code]))
    log("pids", f"{orphan} {subprocess.Popen(sleep).pid} {os.getpid()}")
log("runs", os.getcwd())
form, level = "{!r}", 0.0
BEFORE
rows = [(k / 10, level + K * (1 - math.exp(-k / 10 / T))) for k in range(41)]
text = "time,y [kW]\\n" + "".join(f"{t},{form.format(y)}\\n" for t, y in rows)
AFTER
with open("out.csv", "w") as stream:
    stream.write(text)
"""


def compute_lag(time, K=2.0, T=0.7):
    return K * (1 - np.exp(-time / T))


def make_lag_model(directory, before="", after="", **options):
    script = SCRIPT.replace("BEFORE", before).replace("AFTER", after)
    (directory / "lag.py").write_text(script, encoding="utf-8")
    defaults = {
        "command": ["@{python}@", "-S", "lag.py"],
        "template": "lag.py",
        "parameters": {"K": 2.0, "T": 0.7},
        "output": "out.csv",
        "signals": ["y"],
        "folder": directory,
    }
    return CommandModel(**defaults | options)


def read_log(directory, name):
    path = directory / name
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []


def list_running_pids(directory):
    pids = [int(pid) for line in read_log(directory, "pids") for pid in line.split()]
    assert pids
    return [pid for pid in pids if psutil.pid_exists(pid)]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
