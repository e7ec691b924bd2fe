"""A damaged file gives a well-formed recording or an InputError that names it, and nothing else."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io import recording_files as files
from toolkit.errors import InputError

STAMPS = [f"03/04/2024;23:59:5{n},5" for n in range(5)]
SAVERS = {
    "csv": files.save_text,
    "utf-16": partial(files.save_text, encoding="utf-16"),
    "spaces": partial(files.save_text, text=files.format_rows(" {0} {1} {0} {2}")),
    "dates": partial(
        files.save_text,
        text="Title\nDate;Time;P;angle\n" + files.format_rows("{};{};{}", STAMPS).replace(".", ","),
    ),
    "excel": files.save_excel,
    "old excel": files.save_old_excel,
    "parquet": files.save_parquet,
    "tdms": files.save_tdms,
    "tags": partial(
        files.save_text, text="time,tag,value\n" + files.format_rows("{0},P,{1}\n{0},f,{2}")
    ),
    "matlab table": partial(files.save_matlab_objects, do_compression=False),
    "matlab": files.save_matlab,
    "matlab compressed": partial(files.save_matlab, do_compression=True),
    "matlab 7.3": files.save_matlab_73,
    "netcdf 3": partial(files.save_netcdf, engine="scipy"),
    "netcdf 4": files.save_netcdf,
    "pscad": files.save_pscad,
    "comtrade ascii": files.save_comtrade,
    "comtrade binary": partial(files.save_comtrade, kind="BINARY", rates="0\n0,5"),
    "comtrade cff": partial(files.save_comtrade, kind="FLOAT32", year=2013, single=True),
}
FRAGMENTS = [
    b"",
    b"\n",
    b",",
    b";",
    b'"',
    b" ",
    b"\0",
    b"-",
    b".",
    b":",
    b"e999",
    b"nan",
    b"9" * 25,
]
# The position in thousandths of the file, the count of bytes to remove, and their replacement
EDITS = st.tuples(
    st.integers(0, 999),
    st.sampled_from([0, 1, 1, 2, 9, 10**6]),
    st.sampled_from(FRAGMENTS) | st.binary(min_size=1, max_size=2),
)


def check_damage(save, which, edits):
    with tempfile.TemporaryDirectory() as directory:
        path = save(Path(directory))
        parts = sorted(Path(directory).iterdir())
        target = parts[which % len(parts)]
        content = bytearray(target.read_bytes())
        for where, length, fragment in edits:
            start = where * len(content) // 1000
            content[start : start + length] = fragment
        target.write_bytes(content)
        try:
            recording, _ = files.read_with_warnings(path)
        except InputError as error:
            assert directory in str(error)
            return
    assert np.isfinite(recording.time).all()
    assert (np.diff(recording.time) >= 0).all()
    assert recording.to_dataarray().dtype == float
    assert not np.isinf(recording.to_dataarray()).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAVERS)
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(which=st.integers(0, 1), edits=st.lists(EDITS, min_size=1, max_size=3))
def test_damaged_files_give_only_clear_errors(kind, which, edits):
    check_damage(SAVERS[kind], which, edits)
