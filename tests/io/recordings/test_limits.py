import sys

import pytest

from tests.assertions import assert_error
from tests.io.recording_files import read_without_warnings, save_text
from tests.io.recordings.oversized_files import FILE_BUILDERS, measure_rejection
from toolkit.errors import ErrorCode


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
@pytest.mark.parametrize("case", FILE_BUILDERS)
def test_a_file_beyond_a_limit_is_rejected_with_little_memory(tmp_path, case):
    path = FILE_BUILDERS[case](tmp_path)
    error, _ = measure_rejection(path)
    for file in tmp_path.iterdir():
        file.unlink()
    assert error.code == ErrorCode.LIMIT_EXCEEDED, error


def test_a_long_text_is_rejected_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("toolkit.io.recordings.table.MAX_VALUE_COUNT", 1000)
    monkeypatch.setattr("toolkit.io.recordings.delimited.read_utf8", pytest.fail)
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "400 × 3"):
        read_without_warnings(save_text(tmp_path, "0,5;1,5;2,5\n" * 400, encoding="utf-16"))
