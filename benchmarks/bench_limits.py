"""How soon a file beyond each stated limit is rejected, with 500 MB of memory to spare."""

import tempfile
from pathlib import Path

from tests.io.recordings.oversized_files import FILE_BUILDERS, SLOW_TO_BUILD, measure_rejection


def measure():
    for case, build in (FILE_BUILDERS | SLOW_TO_BUILD).items():
        with tempfile.TemporaryDirectory() as directory:
            _, seconds = measure_rejection(build(Path(directory)))
            yield case, f"{seconds:.2f} s of CPU"
