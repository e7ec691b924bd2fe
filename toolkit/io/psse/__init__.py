"""PSS/E files: read a raw and a dyr file as a case, and write fitted values back to a dyr."""

from toolkit.io.psse.reader import read_psse
from toolkit.io.psse.writer import dyr_records, write_dyr

__all__ = ["dyr_records", "read_psse", "write_dyr"]
