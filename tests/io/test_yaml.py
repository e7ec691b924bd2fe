import pickle
from unittest.mock import ANY

import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.io.recording_files import assert_equals_sample, read_without_warnings, save_text
from toolkit.errors import ErrorCode, InputError, SimulationError
from toolkit.io.yaml import parse_yaml, read_yaml
from toolkit.studies.paths import INPUT_DIRECTORY_VARIABLE, find_file
from toolkit.studies.study import Study


def build_nested_aliases(first, step, levels=12):
    lines = [f"a{n + 1}: &a{n + 1} " + step.replace("@", f"*a{n}") for n in range(levels)]
    return "\n".join([f"a0: &a0 {first}", *lines])


@pytest.mark.parametrize(
    ("text", "expected_problem"),
    [
        (
            build_nested_aliases("[1]", "[@, @, @, @, @, @]"),
            (ErrorCode.LIMIT_EXCEEDED, "line 9", "1,000,000"),
        ),
        (
            build_nested_aliases("{x: 1}", "{a: @, b: @, c: @, d: @}"),
            (ErrorCode.LIMIT_EXCEEDED, "1,000,000"),
        ),
        (
            build_nested_aliases("{x: 1}", "{<<: [@, @, @, @]}"),
            (ErrorCode.LIMIT_EXCEEDED, "1,000,000"),
        ),
        (
            build_nested_aliases("x" * 50_000, "[@, @, @, @, @]", 2),
            (ErrorCode.LIMIT_EXCEEDED, "1,000,000"),
        ),
        ("a: &a [1, *a]", (ErrorCode.LIMIT_EXCEEDED, "*a")),
        ("a: " + "[" * 5000, (ErrorCode.LIMIT_EXCEEDED, 40)),
        ("#" * 1_000_001, (ErrorCode.LIMIT_EXCEEDED, "1 MB")),
    ],
    ids=range(7),
)
def test_yaml_beyond_the_limits_is_rejected(tmp_path, text, expected_problem):
    with assert_error(*expected_problem):
        read_yaml(save_text(tmp_path, text, "p.yaml"))


def test_modest_aliases_work_and_a_clock_time_is_text():
    actual = parse_yaml("a: &a {x: 1.5}\nb: {<<: *a, y: 1:30.5}", "")
    assert actual == {"a": {"x": 1.5}, "b": {"x": 1.5, "y": "1:30.5"}}


def test_the_reference_aliases_are_rejected(reference):
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "aliases.yaml"):
        tk.read_plant(reference / "inputs/aliases.yaml")


@pytest.mark.parametrize(
    "values", [{"seed": list(range(9999))}, {"x" * 9999: 1}, {"case": "a\n" * 9999}]
)
def test_a_message_fits_a_screen(values):
    with pytest.raises(InputError) as caught:
        Study(**values)
    assert len(str(caught.value)) <= 1600
    assert str(caught.value).endswith(".")


def test_a_long_message_keeps_its_start_and_its_remedy():
    error = SimulationError("It failed:\n" + "line\n" * 99 + "Correct it.")
    lines = str(pickle.loads(pickle.dumps(error))).split("\n")
    assert (lines[0], lines[-1], len(lines)) == ("It failed:", "Correct it.", 24)


@pytest.mark.parametrize(
    "values",
    [{"window": [9, 1]}, {"bounds": {"SM1.avr.K": [30, 10]}}, {"bounds": {"x": ["nan", 1]}}],
)
def test_a_reversed_range_is_rejected(values):
    with assert_error(ANY, next(iter(values))):
        Study(**values)


def test_numbers_are_decimal_in_keys_and_values():
    parsed = parse_yaml("5: 010\n6.5: 08\n1e3: -.5\n'7': 2024-01-02", "")
    assert list(parsed.items()) == [(5, 10), (6.5, 8), (1000, -0.5), ("7", "2024-01-02")]


@pytest.mark.parametrize("key", ["1", "01", "1.0"])
def test_a_duplicate_key_is_rejected_in_any_spelling(key):
    with assert_error(ErrorCode.MALFORMED_FILE, "p.yaml, line 2", repr(key)):
        parse_yaml(f"1: a\n{key}: b", "p.yaml")


@pytest.mark.parametrize(
    "written", [r".\data\run.csv", r"'data\run.csv'", r'"data\run.csv"', r"data\..\data/run.csv"]
)
def test_a_path_may_be_written_for_windows(tmp_path, monkeypatch, written):
    (tmp_path / "data").mkdir()
    save_text(tmp_path / "data")
    path = parse_yaml(written, "")
    monkeypatch.setenv(INPUT_DIRECTORY_VARIABLE, str(tmp_path))
    assert find_file(path).samefile(tmp_path / "data/run.csv")
    monkeypatch.chdir(tmp_path)
    assert_equals_sample(read_without_warnings(path))


def test_no_break_spaces_separate_a_key_from_its_value():
    assert parse_yaml("a:\n\xa0\xa0b:\xa0{c:\xa01,\xa0d: x}", "") == {
        "a": {"b": {"c": 1, "d": "x"}}
    }
