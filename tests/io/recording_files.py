"""One small record, and writers that save it in each format."""

import struct
import warnings
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import xlwt

from tests.io.warning_capture import capture_warnings
from toolkit.io.recordings.reader import read_recording

TIME = np.array([0, 0.25, 0.5, 0.75, 1.0])
POWER = np.array([12.5, 1213.25, -14.125, 0.001, 16.0])
HERTZ = np.array([60.0, 59.98, 59.97, 60.01, 60.02])
ROWS = np.column_stack([TIME, POWER, HERTZ]).tolist()


def format_rows(template="{},{},{}", times=TIME):
    rows = zip(times, POWER, HERTZ, strict=True)
    return "".join(template.format(*row) + "\n" for row in rows)


CSV = "time [s],P [MW],f [Hz]\n" + format_rows()


def read_with_warnings(path, **options):
    return capture_warnings(read_recording, path, **options)


def read_without_warnings(path, **options):
    recording, caught = read_with_warnings(path, **options)
    assert not caught
    return recording


def assert_equals_sample(recording):
    np.testing.assert_allclose(recording.time, TIME, rtol=0, atol=1e-9)
    np.testing.assert_allclose(recording.to_dataarray(), [POWER, HERTZ], rtol=1e-14)


def save_text(directory, text=CSV, name="run.csv", encoding="utf-8"):
    (directory / name).write_bytes(text.encode(encoding))
    return directory / name


def save_excel(directory, **sheets):
    book = openpyxl.Workbook()
    for title, rows in (sheets or {"Run": [["time", "P [MW]", "f [Hz]"], *ROWS]}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(directory / "run.xlsx")
    return directory / "run.xlsx"


def save_old_excel(directory, rows=(("time", "P [MW]", "f [Hz]"), *ROWS)):
    book = xlwt.Workbook()
    sheet, dates = book.add_sheet("Run"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss.000")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            if isinstance(cell, datetime):  # xlwt would drop the fraction of a second
                sheet.write(number, column, (cell - datetime(1899, 12, 30)) / timedelta(1), dates)
            else:
                sheet.write(number, column, cell)
    book.save(directory / "run.xls")
    return directory / "run.xls"


def build_frame(time=TIME):
    return pd.DataFrame({"time": time, "P [MW]": POWER, "f [Hz]": HERTZ})


def save_parquet(directory, table=None):
    pytest.importorskip("pyarrow")
    (build_frame() if table is None else table).to_parquet(directory / "run.parquet")
    return directory / "run.parquet"


def save_tdms(directory, channels=None):
    """`channels` holds the group, the name, the values and the properties of each."""
    nptdms = pytest.importorskip("nptdms")
    channels = channels or [
        ("Run", name, values, {"wf_increment": 0.25, "unit_string": unit})
        for name, unit, values in (("P", "MW", POWER), ("f", "Hz", HERTZ))
    ]
    with nptdms.TdmsWriter(directory / "run.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])
    return directory / "run.tdms"


def save_matlab_objects(directory, content=None, version="v7", **options):
    from toolkit.io.recordings.matlab_file import matio

    with warnings.catch_warnings(action="ignore"):  # about display formats
        matio.save_to_mat(
            directory / "run.mat", content or {"T": build_frame()}, version=version, **options
        )
    return directory / "run.mat"


def save_matlab(directory, content=None, **options):
    scipy.io.savemat(
        directory / "run.mat", content or {"P": POWER, "t": TIME, "f": HERTZ}, **options
    )
    return directory / "run.mat"


def save_matlab_73(directory):
    """Simulink's structure with time, laid out as MATLAB lays out a structure array in HDF5."""
    with h5py.File(directory / "run.mat", "w", userblock_size=512) as file:
        file["out/time"] = TIME[None]
        classes = {"out": "struct", "out/signals": "struct", "out/time": "double"}
        for n, (label, values) in enumerate({"P": POWER, "f": HERTZ}.items()):
            file[f"#refs#/values{n}"] = values[None]
            file[f"#refs#/label{n}"] = np.array([[ord(label)]], np.uint16)
            file[f"#refs#/label{n}"].attrs["MATLAB_int_decode"] = 2
            classes |= {f"#refs#/values{n}": "double", f"#refs#/label{n}": "char"}
        for field in ("values", "label"):
            links = [[file[f"#refs#/{field}{n}"].ref] for n in range(2)]
            file.create_dataset(f"out/signals/{field}", data=links, dtype=h5py.ref_dtype)
        for name, kind in classes.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with (directory / "run.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
    return directory / "run.mat"


def save_netcdf(directory, time=TIME, engine="h5netcdf"):
    channels = {"P": ("time", POWER, {"units": "MW"}), "f": ("time", HERTZ, {"units": "Hz"})}
    xr.Dataset(channels, {"time": time}).to_netcdf(directory / "run.nc", engine=engine)
    return directory / "run.nc"


def save_pscad(directory, channels=(("P", "MW", POWER), ("f", "Hz", HERTZ))):
    index = "".join(
        f'PGB({n})  Output  Desc="{name}"  Group="G{n}"  Max=2.0  Min=-2.0  Units="{unit}"\n'
        for n, (name, unit, _) in enumerate(channels, 1)
    )
    for first in range(0, len(channels), 10):
        table = np.column_stack([TIME, *(values for *_, values in channels[first : first + 10])])
        np.savetxt(directory / f"run_{first // 10 + 1:02d}.out", table, "%22.13E")
    return save_text(directory, index, "run.inf")


STORED = [[100, -200], [-1, 32767], [0, 5], [7, -32767], [300, 11]]
TRIPPED = [0, 0, 1, 1, 0]


def save_comtrade(directory, kind="ASCII", year=1999, rates="1\n4,5", stored=STORED, single=False):
    """Two analog channels, 0.5 x + 1 and 2 x, and 17 status channels of which the last moves."""
    old = year == 1991
    config = [
        "Plant,Relay" + ("" if old else f",{year}"),
        "19,2A,17D",
        "1,Va,a,,kV,0.5,1,0,-32767,32767" + ("" if old else ",1,1,P"),
        "2,Ia,a,,A,2,0,25,-32767,32767" + ("" if old else ",600,5,S"),
        *(f"{n},S{n},0" if old else f"{n},S{n},,,0" for n in range(1, 18)),
        "60",
        rates,
        *(f"{'03/04/22' if old else '04/03/2022'},10:00:00.{us}" for us in ("000000", "500000")),
        kind,
        *([] if old else ["10"]),
        *(["0,0", "0,0"] if year == 2013 else []),
    ]
    data = b""
    for n, (values, tripped) in enumerate(zip(stored, TRIPPED, strict=True)):
        head = (n + 1, n * (250_000 if old else 25_000), *values)
        if kind == "ASCII":
            data += ",".join(map(str, [*head, *[0] * 16, tripped])).encode() + b"\r\n"
        else:
            code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
            data += struct.pack(f"<II2{code}HH", *head, 0, tripped)
    text = "\r\n".join(config) + "\r\n"
    if single:
        size = "" if kind == "ASCII" else f": {len(data)}"
        text = f"--- file type: CFG ---\r\n{text}--- file type: HDR ---\r\nA note\r\n"
        text += f"--- file type: DAT {kind}{size} ---\r\n"
        (directory / "run.cff").write_bytes(text.encode() + data)
        return directory / "run.cff"
    (directory / "run.DAT").write_bytes(data)
    return save_text(directory, text, "run.cfg")


def get_samples(channel):
    """Return a channel's own samples, by their time to the microsecond."""
    selected = channel.dropna("time")
    return dict(zip(selected.time.values.round(6).tolist(), selected.values.tolist(), strict=True))


def build_matlab_object(kind, **properties):
    from toolkit.io.recordings.matlab_file import matio

    return matio.utils.matclass.MatlabOpaque(properties=properties, classname=kind)


def build_timeseries(name, data, unit, **timing):
    return build_matlab_object(
        "timeseries",
        Name=name,
        Data_=data,
        DataInfo=build_matlab_object("tsdata.datametadata", Units=unit),
        TimeInfo=build_matlab_object("tsdata.timemetadata", **timing),
    )
