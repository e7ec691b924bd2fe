"""Assertions on an error's or a warning's code, and on the values that its message names."""

from contextlib import contextmanager

import pytest

import toolkit as tk


@contextmanager
def assert_error(code, *values):
    """Expect an error with `code` whose message names each of `values`, such as a file or a key."""
    with pytest.raises((tk.InputError, tk.SimulationError)) as caught:
        yield caught
    assert caught.value.code == code, f"{caught.value.code}: {caught.value}"
    for value in values:
        assert str(value) in str(caught.value)


@contextmanager
def assert_warning(code, *values):
    """Expect a `TrustWarning` with `code` whose message names each of `values`."""
    with pytest.warns(tk.TrustWarning) as records:
        yield records
    messages = [record.message for record in records]
    assert any(
        getattr(message, "code", None) == code and all(str(v) in str(message) for v in values)
        for message in messages
    ), [(getattr(message, "code", None), str(message)) for message in messages]
