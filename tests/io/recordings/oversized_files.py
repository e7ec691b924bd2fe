"""A file beyond each stated limit, and the time to reject it under a memory limit."""

import io
import struct
import time
import zipfile
import zlib
from functools import partial

import h5py
import numpy as np
import psutil

from tests.io import recording_files as files
from toolkit.errors import InputError
from toolkit.io.recordings.reader import read_recording
from toolkit.io.yaml import read_yaml

MEMORY_LIMIT = 500_000_000


def extend_sparsely(path, size):
    with path.open("ab") as stream:
        stream.truncate(size)
    return path


def save_long_csv(directory):
    with (directory / "run.csv").open("wb") as stream:
        for _ in range(251):
            stream.write((b"1," * 9 + b"1\n") * 100_000)
    return directory / "run.csv"


def save_long_comtrade(directory):
    extend_sparsely(files.save_comtrade(directory, "BINARY").with_suffix(".DAT"), 1_900_000_000)
    return directory / "run.cfg"


def save_wide_sheet(directory):
    book = files.openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(directory / "run.xlsx")
    return directory / "run.xlsx"


def save_packed_workbook(directory):
    path, content = files.save_excel(directory), io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(content, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
        new.filelist[-1].file_size = 2_100_000_000
    path.write_bytes(content.getvalue())
    return path


def save_packed_matlab(directory):
    """The start of a compressed array of 300 million zeros."""
    head = struct.pack("<6I2I2i", 14, 300_000_048, 6, 8, 6, 0, 5, 8, 3 * 10**8, 1)
    packed = zlib.compress(head + struct.pack("<I4s2I", 0x10001, b"x", 2, 3 * 10**8) + bytes(10**6))
    path = files.save_matlab(directory)
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 15, len(packed)) + packed)
    return path


def save_long_hdf5(save, directory):
    with h5py.File(path := save(directory), "a") as file:
        file.create_dataset("x", (3 * 10**8,), float, chunks=(1000,))
        file["x"].make_scale()
    return path


def save_long_parquet(directory):
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table({f"x{n}": pa.nulls(10**6) for n in range(251)})
    pq.write_table(table, directory / "run.parquet")
    return directory / "run.parquet"


def save_long_tdms(directory):
    path = files.save_tdms(
        directory, [("Run", "P", np.zeros(10**5, np.int16), {"wf_increment": 0.1})]
    )
    content = bytearray(path.read_bytes())
    content[12:20] = b"\xff" * 8  # the segment runs to the end of the file
    path.write_bytes(content)
    return extend_sparsely(path, 600_000_000)


def make_text_builder(content, name="run.csv"):
    return lambda directory: files.save_text(directory, content(), name)


def build_aliases():
    return "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


FILE_BUILDERS = {
    "a file of 2,100 MB": lambda directory: extend_sparsely(directory / "run.csv", 2_100_000_000),
    "20,001 channels": make_text_builder(lambda: ("1.5," * 20_000 + "1\n") * 200),
    "a line of 50 MB": make_text_builder(lambda: "1," * 25_000_000),
    "a header on line 3,000": make_text_builder(
        lambda: "title\n" * 2999 + "t,P\n" + "1,2\n" * 9999
    ),
    "10,000 tags at 30,000 times": make_text_builder(
        lambda: "t [s],tag,value\n" + "".join(f"{n},T{n % 10_000},1\n" for n in range(30_000))
    ),
    "COMTRADE with too many values": save_long_comtrade,
    "a sheet that spans 1.6 billion cells": save_wide_sheet,
    "a workbook that unpacks to 2,100 MB": save_packed_workbook,
    "MATLAB 7 with too many values": save_packed_matlab,
    "MATLAB 7.3 with too many values": partial(save_long_hdf5, files.save_matlab_73),
    "netCDF with too many values": partial(save_long_hdf5, files.save_netcdf),
    "TDMS with too many values": save_long_tdms,
    "YAML of 2 MB": make_text_builder(lambda: "a: 1\n" * 400_000, "p.yaml"),
    "YAML aliases": make_text_builder(build_aliases, "p.yaml"),
}
SLOW_TO_BUILD = {
    "CSV with too many values": save_long_csv,
    "Parquet with too many values": save_long_parquet,
}


def measure_rejection(path):
    """Return the error, and the seconds of CPU that it took. POSIX only."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + MEMORY_LIMIT, before[1])
    )
    start = time.process_time()
    try:
        (read_yaml if path.suffix == ".yaml" else read_recording)(path)
    except InputError as error:
        return error, time.process_time() - start
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    raise AssertionError(f"{path} was read.")
