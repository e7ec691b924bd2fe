"""A spreadsheet's cell means what it shows."""

import struct
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt

from tests.io.recording_files import read_with_warnings, read_without_warnings, save_text
from toolkit.errors import ErrorCode

DAY = 86_400
PLAIN = "General"


def save_xlsx(directory, header, rows, codes, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.active.append(["A note"])
    sheet = book.create_sheet("Run")
    for number, row in enumerate([header, *rows], 3):
        for column, (value, code) in enumerate(zip(row, codes, strict=True), 27):
            sheet.cell(number, column, value).number_format = code
    book.save(directory / "run.xlsx")
    return directory / "run.xlsx"


def save_xls(directory, header, rows, codes):
    book = xlwt.Workbook()
    sheet, styles = book.add_sheet("Run"), [xlwt.easyxf(num_format_str=code) for code in codes]
    for number, row in enumerate([header, *rows]):
        for column, (value, style) in enumerate(zip(row, styles, strict=True)):
            sheet.write(number, column, value, style)
    book.save(directory / "run.xls")
    return directory / "run.xls"


def save_xlsb(directory, header, rows, codes):
    """The fewest records of [MS-XLSB] that make a workbook."""

    def pack_record(kind, body=b""):
        def pack_varint(n):
            return bytes([n]) if n < 128 else bytes([n & 127 | 128, n >> 7])

        return pack_varint(kind) + pack_varint(len(body)) + body

    def pack_string(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    count = struct.pack("<I", len(codes))
    styles = pack_record(615, count)
    styles += b"".join(
        pack_record(44, struct.pack("<H", 170 + n) + pack_string(c)) for n, c in enumerate(codes)
    )
    styles += pack_record(617, count)
    styles += b"".join(
        pack_record(47, struct.pack("<HH12x", 0, 170 + n)) for n in range(len(codes))
    )
    sheet = pack_record(148, struct.pack("<4I", 0, len(rows), 0, len(codes) - 1)) + pack_record(145)
    for number, row in enumerate([header, *rows]):
        sheet += pack_record(0, struct.pack("<I21x", number))
        for column, value in enumerate(row):
            address = struct.pack("<II", column, column)
            if isinstance(value, str):
                sheet += pack_record(6, address + pack_string(value))
            elif round(100 * value) / 100 == value:
                sheet += pack_record(2, address + struct.pack("<i", round(100 * value) << 2 | 3))
            else:
                sheet += pack_record(5, address + struct.pack("<d", value))
    link = '<Relationship Id="rId1" Type="worksheet" Target="worksheets/sheet1.bin"/>'
    with zipfile.ZipFile(directory / "run.xlsb", "w") as archive:
        book = (
            pack_record(156, bytes(8) + pack_string("rId1") + pack_string("Run"))
            + pack_record(144)
            + pack_record(157)
        )
        archive.writestr("xl/workbook.bin", book)
        archive.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{link}</Relationships>")
        archive.writestr("xl/styles.bin", styles)
        archive.writestr("xl/worksheets/sheet1.bin", sheet + pack_record(146))
    return directory / "run.xlsb"


def save_ods(directory, header, rows, codes):
    def format_cell(value, code):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string" office:string-value="{value}"/>'
        if "y" in code:
            moment = np.datetime64("1899-12-30", "us") + np.timedelta64(
                round(value * DAY * 1e6), "us"
            )
            stated = f'"date" office:date-value="{moment}"'
        elif "ss" in code:
            minutes, seconds = divmod(round(value * DAY, 9), 60)
            duration = f"PT{minutes // 60:.0f}H{minutes % 60:.0f}M{seconds:.9f}S"
            stated = f'"time" office:time-value="{duration}"'
        else:
            stated = f'"{"percentage" if "%" in code else "float"}" office:value="{value}"'
        return f"<table:table-cell office:value-type={stated}/>"

    gap = '<table:table-cell table:number-columns-repeated="2"/>'
    body = f'<table:table-row table:number-rows-repeated="3">{gap}</table:table-row>'
    for row in [header, *rows]:
        cells = "".join(map(format_cell, row, codes, strict=False))
        body += f"<table:table-row>{gap}{cells}</table:table-row>"
    spaces = (
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table")
    )
    with zipfile.ZipFile(directory / "run.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
            f'<table:table table:name="Run">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return directory / "run.ods"


every_format = pytest.mark.parametrize("save", [save_xlsx, save_xls, save_xlsb, save_ods])


@every_format
@pytest.mark.parametrize(
    ("header", "code", "first", "step"),
    [
        ("Time [min]", "[h]:mm:ss", 0, 2),
        ("Time [ms]", "[mm]:ss.000", 0, 1 / 1200),
        ("Time", "hh:mm:ss.000", 43_200, 1 / 4800),
        ("Time", "hh:mm:ss.000", DAY - 0.1, 0.02),
        ("Time", "yyyy-mm-dd hh:mm:ss.000", 45_357 * DAY - 0.004, 1 / 1200),
    ],
    ids=["duration", "fine duration", "fine clock", "past midnight", "fine date"],
)
def test_times_are_read_unrounded(tmp_path, save, header, code, first, step):
    rows = [[(first + n * step) / DAY, n + 0.5] for n in range(12)]
    recording = read_without_warnings(save(tmp_path, [header, "P"], rows, [code, PLAIN]))
    np.testing.assert_allclose(
        recording.time, step * np.arange(12), atol=2e-6 if "y" in code else 2e-8
    )
    np.testing.assert_array_equal(recording.P, np.arange(12) + 0.5)


def test_integer_milliseconds_stay_exact_and_dates_may_count_from_1904(tmp_path):
    rows = [[float(f"{45_356.5 + n * 0.02 / DAY:.15g}"), n] for n in range(9)]
    codes = ["yyyy-mm-dd hh:mm:ss.000", PLAIN]
    recording = read_without_warnings(save_xlsx(tmp_path, ["Time", "P"], rows, codes))
    assert recording.time.values.tolist() == [n / 50 for n in range(9)]
    assert recording.start == "2024-03-05T12:00:00"
    path = save_xlsx(
        tmp_path, ["Time", "P"], rows, codes, openpyxl.utils.datetime.CALENDAR_MAC_1904
    )
    assert read_without_warnings(path).start == "2028-03-06T12:00:00"


def test_a_column_of_dates_beside_one_of_times(tmp_path):
    rows = [[45_356 + n // 2, (DAY - 2 + n) % DAY / DAY, n] for n in range(4)]
    path = save_xlsx(tmp_path, ["Date", "Time", "P"], rows, ["mm-dd-yy", "h:mm:ss", PLAIN])
    recording = read_without_warnings(path)
    assert (recording.start, list(recording.time)) == ("2024-03-05T23:59:58", [0, 1, 2, 3])


@every_format
@pytest.mark.parametrize(
    ("header", "shown", "unit"),
    [("Gate [%]", 55, "%"), ("Gate", 55, "%"), ("Gate [pu]", 0.55, "pu")],
)
def test_percent_formats(tmp_path, save, header, shown, unit):
    rows = [[0.5 * n, 0.55 * sign] for n, sign in enumerate((1, -1, 2))]
    gate = read_without_warnings(save(tmp_path, ["time", header], rows, [PLAIN, "0.0%"])).Gate
    assert (gate.values.tolist(), gate.units) == (pytest.approx([shown, -shown, 2 * shown]), unit)


@pytest.mark.parametrize(
    ("code", "shown", "unit", "expected_problem"),
    [
        ("0%", 550_000, "%", None),
        ('0.0" %"', 5500, "%", None),
        (r"0.0\%", 5500, "%", None),
        ("#,##0.0_%", 5500, "", None),
        ("#,##0.0,;[Red]-#,##0.0,", 5.5, "", None),
        ('0.0,"k"', 5500, "", (ErrorCode.AMBIGUOUS_INPUT, '0.0,"k"')),
    ],
)
def test_other_number_formats(tmp_path, code, shown, unit, expected_problem):
    path = save_xlsx(tmp_path, ["time", "x"], [[0, 5500], [0.5, 5500]], [PLAIN, code])
    recording, caught = read_with_warnings(path)
    assert (recording.x[0], recording.x.units) == (shown, unit)
    assert caught.has(*expected_problem) if expected_problem else not caught


def test_a_sheet_saved_as_text_keeps_its_percent(tmp_path):
    gate = read_without_warnings(save_text(tmp_path, "time;Gate\n0;55,5%\n0,5;56 %\n")).Gate
    assert (gate.values.tolist(), gate.units) == ([55.5, 56], "%")
    recording, caught = read_with_warnings(save_text(tmp_path, "time,Gate\n0,55%\n0.5,0.56\n"))
    assert recording.Gate.values.tolist() == [0.55, 0.56]
    assert caught.has(ErrorCode.AMBIGUOUS_INPUT, "'Gate'")
