import pytest

from tests.assertions import assert_error, assert_warning
from toolkit.errors import ErrorCode
from toolkit.io.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_unicode_files_read_alike(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(f"Größe 1{ending}δ 2{ending}\x1a".encode(encoding))
    assert read_text(tmp_path / "a") == "Größe 1\nδ 2\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Estação [°]", "cp1252"), ("Активная мощность генератора, частота сети", "cp1251")],
)
def test_a_guessed_code_page_is_named(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with assert_warning(ErrorCode.AMBIGUOUS_INPUT, encoding):
        assert read_text(tmp_path / "a") == text
    assert read_text(tmp_path / "a", encoding) == text


@pytest.mark.parametrize(
    ("content", "options", "expected_problem"),
    [
        (b"a\nb\0\0\1c\xff", {}, (ErrorCode.MALFORMED_FILE, "line 2")),
        (b"\xff", {"encoding": "utf-8"}, (ErrorCode.MALFORMED_FILE, "utf-8", "byte 0")),
        (b"a", {"encoding": "klingon"}, (ErrorCode.UNKNOWN_NAME, "klingon")),
        (b"abc", {"max_bytes": 2}, (ErrorCode.LIMIT_EXCEEDED,)),
    ],
)
def test_bad_content_is_rejected(tmp_path, content, options, expected_problem):
    (tmp_path / "a").write_bytes(content)
    with assert_error(*expected_problem):
        read_text(tmp_path / "a", **options)


def test_a_missing_file_and_a_directory_are_named(tmp_path):
    with assert_error(ErrorCode.FILE_NOT_FOUND, "absent"):
        read_text(tmp_path / "absent")
    with assert_error(ErrorCode.FILE_NOT_FOUND, tmp_path):
        read_text(tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["δ", "χ²", "Δω", "−1", "°", "ω/ω₀", "时间", "encoding: cp1251 é"])
@pytest.mark.parametrize("encoding", [None, "cp1251"])
def test_valid_utf8_is_never_read_as_a_code_page(tmp_path, name, encoding):
    text = f"t,{name}\n" + "0.5,1.25\n" * 3
    (tmp_path / "a").write_bytes(text.encode())
    assert read_text(tmp_path / "a", encoding) == text


@pytest.mark.parametrize("encoding", ["utf-16-be", "cp1250", "latin-1", "gb18030"])
def test_explicit_encoding(tmp_path, encoding):
    (tmp_path / "a").write_bytes("Größe °\n".encode(encoding))
    assert read_text(tmp_path / "a", encoding) == "Größe °\n"


def test_utf16_without_a_byte_order_mark_asks_for_the_encoding(tmp_path):
    (tmp_path / "a").write_bytes("t,P\n0,1\n".encode("utf-16-le"))
    with assert_error(ErrorCode.MALFORMED_FILE, "`encoding`", "utf-16-le"):
        read_text(tmp_path / "a")
