"""Capture the warnings of a reader, for assertions on their codes and values."""

import warnings

from toolkit.errors import TrustWarning


class CaughtWarnings(list):
    """The `TrustWarning` objects of one call. Lists with the same messages are equal."""

    def has(self, code, *values):
        """Return whether a warning has `code`, and names each of `values`."""
        return any(w.code == code and all(str(v) in str(w) for v in values) for w in self)

    def __eq__(self, other):
        return list(map(str, self)) == list(map(str, other))


def capture_warnings(function, *arguments, **options):
    """Return the result of `function` and its warnings, which must all be `TrustWarning`."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    unexpected = [str(record) for record in records if record.category is not TrustWarning]
    assert not unexpected, unexpected
    return result, CaughtWarnings(record.message for record in records)
