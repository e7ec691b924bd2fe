"""Artificial measurements."""

import math
import secrets
import zlib
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.batching.lazy import build_lazy_realizations, draw_standard_normal
from toolkit.models.protocol import Array, as_number, check_integer

_MIN_MEAN_RATIO = 0.2  # of a signal's standard deviation, under which its mean is no measure of it


def compute_noise_from_snr(y: Array, snr_db: float, name: str) -> float:
    """Return ``σn = |mean(y)| / 10^(SNR/20)`` for the signal called `name`."""
    if not np.isfinite(y).all():
        raise InputError(
            f"{name} holds NaN, so it has no SNR. Did the run diverge?", ErrorCode.NOT_FINITE
        )
    if not abs(y.mean()) > _MIN_MEAN_RATIO * y.std():
        raise InputError(
            f"The mean of {name} is near zero: {y.mean():.3g}, with a standard deviation of "
            f"{y.std():.3g}. An SNR is relative to the mean, so it would give almost no noise. "
            f"Give the noise's standard level instead: noise_std in a study's settings, or "
            f"std={{{name!r}: ...}} in add_noise.",
            ErrorCode.MISSING_VALUE,
        )
    return float(abs(y.mean()) / 10 ** (snr_db / 20))


def add_noise(
    clean: xr.Dataset,
    snr_db: float | None = None,
    std: float | Mapping[str, float] | None = None,
    realizations: int | None = None,
    seed: int | None = None,
    *,
    correlation: float = 0.0,
) -> xr.Dataset:
    """Return artificial measurements ``z = y + ε``, with Gaussian noise ε.

    Parameters
    ----------
    clean : xarray.Dataset
        The signals y of one run, as from `simulate`.
    snr_db : float, optional
        The signal-to-noise ratio in dB. It gives the noise the standard deviation
        ``σn = |mean(y)| / 10^(snr_db/20)``.
    std : float or dict, optional
        σn in the signal's unit: one number, or a dict by signal that `snr_db` may complete.
    realizations : int, optional
        The number of recordings, each with its own noise. They are made only when needed.
    seed : int, optional
        The noise depends only on the seed, the signal's name and the realization's number. By
        default, a seed is drawn and recorded.
    correlation : float, default 0
        The correlation of neighbouring samples, for first-order autoregressive noise.

    Returns
    -------
    xarray.Dataset
        The signals on ``time``, and on ``realization`` if asked. Each keeps its σn in the attribute
        ``noise_std``.

    Examples
    --------
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, [0.0, 1.0, 2.0], "y"), 40, realizations=5, seed=0)
    >>> data["y"].shape, data["y"].attrs["noise_std"]
    ((5, 3), 0.02)
    """
    if not isinstance(clean, xr.Dataset):
        raise InputError("clean must be a Dataset, as simulate returns.", ErrorCode.INVALID_TYPE)
    if realizations is not None:
        check_integer("realizations", realizations, 1, 1_000_000)
    seed = secrets.randbits(62) if seed is None else check_integer("seed", seed, 0)
    if not -1 < as_number("correlation", correlation) < 1:
        raise InputError(
            f"correlation must be between -1 and 1, got {correlation}.", ErrorCode.OUT_OF_RANGE
        )
    noisy = xr.Dataset(coords=clean.coords, attrs=clean.attrs)
    noisy.attrs |= {"seed": seed, "noise_correlation": correlation}
    if snr_db is not None:
        noisy.attrs["snr_db"] = snr_db
    for name, level in resolve_noise_levels(clean, snr_db, std).items():
        draw = partial(draw_noisy_signal, clean[name].values, level, correlation, seed, name)
        attrs = clean[name].attrs | {"noise_std": level}
        if realizations is None:
            noisy[name] = ("time", draw(0), attrs)
        else:
            noisy[name] = (
                ("realization", "time"),
                build_lazy_realizations(draw, realizations),
                attrs,
            )
    if realizations is not None:
        noisy.coords["realization"] = np.arange(realizations)
    return noisy


def resolve_noise_levels(
    clean: xr.Dataset, snr_db: float | None, std: float | Mapping[str, float] | None
) -> dict[str, float]:
    """Return σn for each signal of `clean`, by the rules of `add_noise`."""
    names = [str(name) for name in clean.data_vars]
    if std is not None and snr_db is not None and not isinstance(std, Mapping):
        raise InputError("Give snr_db or std, not both.", ErrorCode.CONFLICTING_VALUES)
    stated = dict(std) if isinstance(std, Mapping) else dict.fromkeys(names, std)
    check_names("signal", stated, names)
    levels = {}
    for name in names:
        if clean[name].dims != ("time",):
            raise InputError(
                f"{name} has the dimensions {clean[name].dims}. Select a single run.",
                ErrorCode.SHAPE_MISMATCH,
            )
        if stated.get(name) is not None:
            levels[name] = as_number(f"The noise std of {name}", stated[name])
        elif snr_db is None:
            raise InputError(
                f"{name} has no noise level. Give snr_db, or std.", ErrorCode.MISSING_VALUE
            )
        else:
            levels[name] = compute_noise_from_snr(
                clean[name].values, as_number("snr_db", snr_db), name
            )
        if not levels[name] > 0:
            raise InputError(
                f"The noise std of {name} must be > 0, got {levels[name]}.", ErrorCode.OUT_OF_RANGE
            )
    return levels


def draw_noisy_signal(
    y: Array, std: float, correlation: float, seed: int, name: str, realization: int
) -> Array:
    """Return ``z = y + ε``, with ε from a stream of its own for each signal and realization."""
    key = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(name.encode()), realization))
    z = draw_standard_normal(np.random.Generator(np.random.SFC64(key)), len(y))
    if correlation:
        from scipy.signal import lfilter

        z[1:] *= math.sqrt(1 - correlation**2)
        z = lfilter([1.0], [1.0, -correlation], z)
    z *= std
    z += y
    return z
