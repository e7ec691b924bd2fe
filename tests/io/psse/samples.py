"""Small raw and dyr files, in every version."""

from pathlib import Path

import toolkit as tk
from tests.io.warning_capture import capture_warnings
from toolkit.io.psse import read_psse

DATA = Path(__file__).parents[3] / "notebooks" / "data"
RAW, DYR = DATA / "ninebus.raw", DATA / "ninebus.dyr"
SECTIONS = (
    "bus load shunt droop generator ratings branch switch transformer area dc vsc table mtdc "
    "sections zone transfer owner facts switched gne motor"
)
SINCE = {"shunt": 31, "gne": 32, "motor": 33, "switch": 34, "droop": 36, "ratings": 36}
BUSES_30 = "1,'A',20.0,3,0.0,0.0,1,1,1.0,0.0,1\n2,'B',230.0,1\n3,'C',110.0,1"
BUSES = "1,'A',20.0,3,1,1,1,1.0,0.0\n2,'B',230.0,1\n3,'C',110.0,1"


def build_raw_text(version=33, **sections):
    """Return three buses in a row, fed at bus 1, with the given `sections` in place of theirs."""
    content = {"bus": BUSES, "generator": "1,'1'", "branch": "1,2,'1',0,0.1\n2,3,'1',0,0.1"}
    lines = [f"0, 100.0, {version}, 0, 0, 50.0 / a comment", "title", ""]
    if version >= 34:
        lines = ["@!IC,SBASE,REV", *lines, "GENERAL, THRSHZ=0.0001", 'RATING, 1, "A/B"', "0 / end"]
    moved = SECTIONS.replace(" switched", "").replace("vsc", "vsc switched")
    for name in (moved if version == 30 else SECTIONS).split():
        if version >= SINCE.get(name, 30):
            lines += [(content | sections).get(name, ""), f"0 / end of {name}"]
    return "\n".join([*lines, "Q", ""])


def read_case(directory, raw, dyr=None, **options):
    """Return the case in the texts `raw` and `dyr`, and its warnings."""
    paths = [directory / "case.raw"] + [directory / "case.dyr"] * (dyr is not None)
    for path, content in zip(paths, (raw, dyr), strict=False):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return capture_warnings(read_psse, *paths, **options)


def solve_voltages(case):
    return dict(zip([bus.number for bus in case.buses], tk.power_flow(case).voltage, strict=True))
