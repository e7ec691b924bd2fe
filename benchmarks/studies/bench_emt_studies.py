"""The two Monte Carlo studies on the EMT engine, at 1.8 million samples and 20 realizations."""

from benchmarks.studies.bench_studies import run_measured


def measure():
    for name in ("single_parameter_study", "multi_parameter_study"):
        seconds, memory = run_measured("run", name, "-f", "emt", output="results/benchmark-emt")
        yield f"`nfim run {name} -f emt`", f"{seconds:.0f} s, {memory:.2f} GB"
