"""Run the benchmarks: ``python -m benchmarks [TOPIC ...]`` prints Markdown tables.

A topic is a module ``bench_<topic>.py`` under here, whose ``measure()`` yields what and figure.
"""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    here = Path(__file__).parent
    known = {
        path.stem.removeprefix("bench_"): ".".join(path.relative_to(here).with_suffix("").parts)
        for path in sorted(here.rglob("bench_*.py"))
    }
    for topic in sys.argv[1:] or known:
        if topic not in known:
            sys.exit(f"Unknown topic {topic!r}. Choose from: {', '.join(known)}.")
        print(f"\n## {topic}\n\n| what | figure |\n| --- | --- |")
        for what, figure in importlib.import_module(f"benchmarks.{known[topic]}").measure():
            print(f"| {what} | {figure} |", flush=True)
