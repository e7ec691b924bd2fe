"""An open-circuit curve as a test: the field current that each recorded voltage takes."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter
from scipy.signal import savgol_filter

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.case import Case
from toolkit.grid.open_circuit import open_circuit_field_current
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array, Batch, Parameter, count_runs

BUILD_UP_LAG = "build-up.lag"

_RATE_WINDOW = 0.2  # s, over which the voltage's rate of rise is taken
_READING_STD = 0.003  # of a table's largest field current: a panel meter's standard deviation
_REMANENCE_VOLTAGE = 0.2  # pu of voltage, below which remanence and field flashing shape a build-up
_MIN_PEAK_VOLTAGE = 0.3  # pu: a curve that ends below this shows not even the air-gap line
_MAX_ROW_COUNT = 30  # points that are judged one by one
_BIN_COUNT = 12  # of the field current, over whose medians a longer curve's shape is judged
_MAX_VOLTAGE_DROP = 0.02  # pu of voltage, which is more than a reading's error
_MIN_SATURATION = (
    0.01  # of the field current: less than this above the air-gap line is no saturation
)
_KNOT_COUNT = 201  # voltages at which a long build-up is solved; it is interpolated between them


class CurveModel:
    """A Model of the field current of `machine` at the voltages `v`, by their ``time``.

    It is ``Ifd = V·(1 + S(V)) + lag·dV/dt``. The last term is the current that the damper winding
    and eddy currents oppose to a rising flux, and its parameter is ``build-up.lag``. A `table` of
    steady values lacks it. ``input.v.gain`` is the gain of the voltage's transducer.
    """

    lanes = 8

    def __init__(self, case: Case, machine: str, v: xr.DataArray, table: bool) -> None:
        self.case, self.machine, self.voltage = case, machine, v.dropna("time")
        low, high = float(self.voltage.min()), float(self.voltage.max())
        if not (low > -0.05 and _MIN_PEAK_VOLTAGE < high < 1.9):
            raise InputError(
                f"The curve's voltage runs from {low:.3g} to {high:.3g} pu, but an open-circuit "
                "curve rises to about 1 pu. Check the channel, its scale and the window.",
                ErrorCode.IMPLAUSIBLE_VALUE,
            )
        self.signals = {f"{machine}.ifd": "pu"}
        self.parameters = {
            name: parameter
            for name, parameter in case.parameters.items()
            if (parameter.owner, parameter.device) == (machine, "gen")
        } | {"input.v.gain": Parameter(1.0, "", "Gain of the voltage", (0.5, 2), device="input")}
        self._rate = np.zeros(self.voltage.size)
        if not table:
            self.parameters[BUILD_UP_LAG] = Parameter(
                0.0, "s", "Lag of the flux", (0, 0.5), device="input"
            )
            time = self.voltage["time"].values
            count = max(round(_RATE_WINDOW / estimate_sample_interval(time)), 3)
            self._rate = savgol_filter(self.voltage.values, min(count, len(time)), 1, deriv=1)
            self._rate /= savgol_filter(time, min(count, len(time)), 1, deriv=1)

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Return the field current at the voltage of each `time`. See `Model.run`."""
        check_names("signal", signals, self.signals)
        runs, machine_values = count_runs(parameters), dict(parameters)
        gains = np.resize(machine_values.pop("input.v.gain", 1.0), runs)
        lags, recorded = (
            np.resize(machine_values.pop(BUILD_UP_LAG, 0.0), runs),
            self.voltage["time"].values,
        )
        v, rate = (np.interp(time, recorded, x) for x in (self.voltage.values, self._rate))
        values = np.empty((runs, 1, len(time)))
        for gain in np.unique(gains):
            rows, voltages = gains == gain, np.clip(v / gain, 0, 2)
            knots = np.unique(voltages)
            if len(knots) > _KNOT_COUNT:
                knots = np.linspace(knots[0], knots[-1], _KNOT_COUNT)
            columns = {
                name: np.resize(column, runs)[rows] for name, column in machine_values.items()
            }
            currents = open_circuit_field_current(self.case, self.machine, knots, columns)
            values[rows, 0] = [np.interp(voltages, knots, row) for row in currents]
        return Batch(values + np.multiply.outer(lags / gains, rate)[:, None])


def _reduce_curve(v: xr.DataArray, ifd: xr.DataArray) -> tuple[Array, Array]:
    """Return the curve as a few points, V and Ifd, in the order of rising field current."""
    pairs = np.array([signal.values for signal in xr.align(v, ifd)])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    pairs = pairs[:, np.argsort(pairs[1])]
    count = pairs.shape[1]
    parts = np.array_split(pairs, count if count <= _MAX_ROW_COUNT else _BIN_COUNT, axis=1)
    voltages, currents = np.transpose([np.median(part, axis=1) for part in parts])
    return voltages, currents


def select_curve_points(
    v: xr.DataArray, data: xr.Dataset, table: bool, notes: list[str]
) -> xr.Dataset:
    """Return the field current in `data`, from a `table` or a build-up, as it is to be fitted.

    `InputError` is raised if the curve falls. Omitted samples are described in `notes`.
    """
    ((name, ifd),) = data.items()
    if table:
        _check_monotonic(v, ifd)
        noise = {"noise_std": _READING_STD * float(abs(ifd).max())}
        return data.assign({name: ifd.assign_attrs(noise | ifd.attrs)})
    smooth = median_filter(v.values, 9, mode="nearest")
    if (falling := np.maximum.accumulate(smooth) - smooth > _REMANENCE_VOLTAGE / 2).any():
        raise InputError(
            f"The open-circuit curve falls: by {float(v['time'][falling.argmax()]):.1f} s the "
            "voltage is on its way down. Give a window that holds only the build-up.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )
    start = float(v["time"][(smooth > _REMANENCE_VOLTAGE).argmax()])
    if smooth[0] <= _REMANENCE_VOLTAGE:
        notes.append(
            f"The build-up is used from {start:.2f} s, where it passes {_REMANENCE_VOLTAGE:g} "
            "pu. Below that, remanence and field flashing shape it."
        )
    data = data.sel(time=slice(start, None))
    _check_monotonic(v, data[name])
    return data


def _check_monotonic(v: xr.DataArray, ifd: xr.DataArray) -> None:
    """Raise `InputError` if the voltage falls anywhere as the field current rises."""
    voltages, _ = _reduce_curve(v, ifd)
    if (drops := np.maximum.accumulate(voltages) - voltages).max() > _MAX_VOLTAGE_DROP:
        k = int(drops.argmax())
        raise InputError(
            f"The open-circuit curve falls: the voltage goes from {voltages[:k].max():.3g} to "
            f"{voltages[k]:.3g} pu while the field current rises. Check those points, and "
            "the sign of each channel.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )


def is_unsaturated(v: xr.DataArray, ifd: xr.DataArray) -> bool:
    """Return whether the curve's top lies on the straight line through its lower half."""
    voltages, currents = _reduce_curve(v, ifd)
    half = max(len(voltages) // 2, 2)
    if np.ptp(voltages[:half]) == 0:
        return False
    line = np.polyfit(voltages[:half], currents[:half], 1)
    return bool(currents[-1] < (1 + _MIN_SATURATION) * np.polyval(line, voltages[-1]))
