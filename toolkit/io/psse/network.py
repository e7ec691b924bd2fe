"""The network that a raw file describes, and the branches and loads that model its equipment."""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from toolkit.errors import ErrorCode, TrustWarning
from toolkit.grid.case import Branch, Bus, Load, Machine, Shunt
from toolkit.io.psse.records import PsseRecord

FIRST_INTERNAL_BUS = 1_000_001  # PSS/E's bus numbers end at 999,997
MIN_IMPEDANCE = 1e-6  # pu: the reactance of a branch that has no impedance

_DISCONNECTED_WINDING = {2: 1, 3: 2, 4: 0}  # the winding's index, by the transformer's status
_CORRECTION_TABLE_FIELD = {30: 13, 31: 13, 32: 13, 33: 13, 34: 22, 35: 23, 36: 23}  # by version


class RawGenerator(NamedTuple):
    """A generator in service, as a classical `machine` behind its source impedance.

    `scheduled_voltage` is None unless it regulates its own bus. `step_up_impedance`, on the
    machine's base, and `step_up_tap` describe a transformer in the generator's record.
    """

    machine: Machine
    location: str
    scheduled_voltage: float | None
    step_up_impedance: complex
    step_up_tap: float


class UnsupportedItem(NamedTuple):
    """Content of a file that a case cannot represent. `name` selects it in ``drop``."""

    name: str
    location: str
    reason: str


@dataclass
class RawNetwork:
    """The equipment that is in service, in the units of a `Case`.

    `terminal_power` has the buses of unsupported equipment, such as DC lines. Its values are the
    MVA that the set points draw there, or 0 if the set points do not determine that.
    """

    version: int
    base_mva: float
    frequency: float
    buses: dict[int, Bus] = field(default_factory=dict)
    isolated_buses: set[int] = field(default_factory=set)
    loads: list[Load] = field(default_factory=list)
    shunts: list[Shunt] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    generators: dict[str, RawGenerator] = field(default_factory=dict)
    offline_generators: set[str] = field(default_factory=set)
    unsupported: list[UnsupportedItem] = field(default_factory=list)
    terminal_power: dict[int, complex] = field(default_factory=dict)
    warnings: list[TrustWarning] = field(default_factory=list)
    _first_lines: dict[str, int] = field(default_factory=dict)
    _internal_bus_count: int = 0

    def warn(self, message: str, code: ErrorCode) -> None:
        """Queue a warning, which `read_psse` issues once the case is complete."""
        self.warnings.append(TrustWarning(message, code))

    def check_unique(self, record: PsseRecord, label: str) -> None:
        """Raise `InputError` for a second record of the equipment `label`."""
        first_line = self._first_lines.setdefault(label, record.line)
        if first_line != record.line:
            raise record.build_error(
                f"{label} is also on line {first_line}. Remove one, or change its id.",
                ErrorCode.DUPLICATE_NAME,
            )

    def get_bus(self, record: PsseRecord, index: int) -> Bus:
        """Return the bus that a field names. A minus sign only marks the metered end."""
        number = abs(record.get_int(index, "the bus number"))
        if number not in self.buses:
            raise record.build_error(
                f"bus {number} is not in the bus data. Add it, and check that two title lines "
                "follow the first line and that a line with 0 ends each section.",
                ErrorCode.UNKNOWN_NAME,
            )
        return self.buses[number]

    def is_in_service(self, *buses: Bus) -> bool:
        """Return whether all of `buses` are in service."""
        return not any(bus.number in self.isolated_buses for bus in buses)

    def add_internal_bus(self, kv: float, voltage: complex, name: str) -> Bus:
        """Add and return a bus that has no number in the file, with a `voltage` in pu."""
        magnitude, angle = cmath.polar(voltage)
        number = FIRST_INTERNAL_BUS + self._internal_bus_count
        self._internal_bus_count += 1
        self.buses[number] = Bus(number, kv, "pq", magnitude, math.degrees(angle), name)
        return self.buses[number]

    def add_branch(self, record: PsseRecord, branch: Branch) -> None:
        """Add a branch that is in service."""
        if branch.from_bus == branch.to_bus:
            raise record.build_error(
                f"the branch connects bus {branch.to_bus} to itself. Correct one end."
            )
        self.check_unique(record, branch.label(branch.from_bus > branch.to_bus))
        is_jumper = abs(complex(branch.r, branch.x)) < MIN_IMPEDANCE
        self.branches.append(replace(branch, r=0.0, x=MIN_IMPEDANCE) if is_jumper else branch)


def add_transformer(
    network: RawNetwork, header: PsseRecord, impedances: PsseRecord, windings: list[PsseRecord]
) -> None:
    """Add one branch for two windings, or three branches and a star bus for three.

    A winding is an ideal transformer ``t·exp(j·ANG) : 1`` from its bus to the leakage impedance.
    The codes CW, CZ and CM in `header` give the units of the ratios, impedances and core.
    """
    buses = [network.get_bus(header, k) for k in range(len(windings))]
    status = header.get_int(11, "the status", 1, range(2 if len(buses) == 2 else 5))
    connected = [
        k
        for k, bus in enumerate(buses)
        if network.is_in_service(bus) and _DISCONNECTED_WINDING.get(status) != k
    ]
    if status == 0 or len(connected) < 2:
        return
    ratios = [_parse_ratio(header, *pair) for pair in zip(windings, buses, strict=True)]
    shifts = [winding.get_float(2, "ANG", 0.0) for winding in windings]
    core = _parse_magnetizing_admittance(network, header, impedances, windings[0], buses[0])
    circuit = header.get_id(3)
    for winding in windings:
        if winding.get_int(_CORRECTION_TABLE_FIELD[network.version], "TAB", 0):
            reason = "a table scales this transformer's impedance"
            item = UnsupportedItem("impedance correction", winding.location, reason)
            network.unsupported.append(item)

    def add_winding(k: int, to_bus: Bus, z: complex, tap: float) -> None:
        ends, shunt = (buses[k].number, to_bus.number), core if k == 0 else 0j
        branch = Branch(*ends, z.real, z.imag, 0.0, circuit, tap, shifts[k], shunt)
        network.add_branch(header, branch)

    if len(buses) == 2:
        impedance = _parse_impedance(network, header, impedances, 0) * ratios[1] ** 2
        add_winding(0, buses[1], impedance, ratios[0] / ratios[1])
        return
    numbers = [bus.number for bus in buses]
    network.check_unique(header, f"transformer {sorted(numbers)} circuit {circuit}")
    z12, z23, z31 = (_parse_impedance(network, header, impedances, pair) for pair in range(3))
    arms = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
    # Files often leave the star's voltage at 1 pu, so compute it from Kirchhoff's current law.
    current = admittance = 0j
    for k in connected:
        arm_admittance = 1 / (arms[k] if abs(arms[k]) >= MIN_IMPEDANCE else 1j * MIN_IMPEDANCE)
        angle = math.radians(buses[k].angle - shifts[k])
        current += arm_admittance * cmath.rect(buses[k].v / ratios[k], angle)
        admittance += arm_admittance
    name = "star " + "-".join(map(str, numbers))
    star = network.add_internal_bus(buses[0].kv, current / (admittance or 1), name)
    for k in connected:
        add_winding(k, star, arms[k], ratios[k])


def _get_base_kv(winding: PsseRecord, bus: Bus) -> float:
    if bus.kv <= 0:
        raise winding.build_error(
            f"the winding is in kV, but bus {bus.number} has no BASKV. Give it one.",
            ErrorCode.MISSING_VALUE,
        )
    return bus.kv


def _parse_nominal_voltage(winding: PsseRecord, bus: Bus) -> float:
    """Return the winding's nominal voltage in pu of its bus's base."""
    kv = winding.get_float(1, "NOMV", 0.0)
    return kv / _get_base_kv(winding, bus) if kv > 0 else 1.0


def _parse_ratio(header: PsseRecord, winding: PsseRecord, bus: Bus) -> float:
    """Return the winding's ratio in pu of its bus's base."""
    code = header.get_int(4, "CW", 1, range(1, 4))
    if code == 2:  # in kV
        ratio = winding.get_float(0, "WINDV", bus.kv) / _get_base_kv(winding, bus)
    else:  # in pu of the bus's base (1), or of the nominal voltage (3)
        ratio = winding.get_float(0, "WINDV", 1.0)
        ratio *= _parse_nominal_voltage(winding, bus) if code == 3 else 1.0
    if not 0.2 < ratio < 5:
        raise winding.build_error(
            f"the winding's ratio is {ratio:g} pu of bus {bus.number}. Check WINDV against "
            f"CW = {code} on line {header.line}, and that the record has all its lines.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )
    return ratio


def _parse_impedance(
    network: RawNetwork, header: PsseRecord, record: PsseRecord, pair: int
) -> complex:
    """Return the impedance between a pair of windings, on the system's MVA base."""
    code = header.get_int(5, "CZ", 1, range(1, 4))
    r, x = record.get_float(3 * pair, "R", 0.0), record.get_float(3 * pair + 1, "X")
    if code == 1:
        return complex(r, x)
    mva = record.get_positive(3 * pair + 2, "the winding's SBASE", network.base_mva)
    if code == 3:  # the fields are the load loss in W, and |Z|
        r /= 1e6 * mva
        x = _compute_imaginary_part(
            record, x, r, "with CZ = 3, the load loss in W needs a larger |Z|"
        )
    return complex(r, x) * network.base_mva / mva


def _parse_magnetizing_admittance(
    network: RawNetwork, header: PsseRecord, impedances: PsseRecord, winding: PsseRecord, bus: Bus
) -> complex:
    """Return the admittance at the first winding's bus, on the system's base."""
    mag1, mag2 = header.get_float(7, "MAG1", 0.0), header.get_float(8, "MAG2", 0.0)
    if header.get_int(6, "CM", 1, range(1, 3)) == 1 or mag1 == mag2 == 0:
        return complex(mag1, mag2)
    # With CM = 2 the fields are the no-load loss in W, and the exciting current.
    base_mva = network.base_mva
    g = mag1 / 1e6 / base_mva
    magnitude = mag2 * impedances.get_positive(2, "the winding's SBASE", base_mva) / base_mva
    b = _compute_imaginary_part(
        header, magnitude or g, g, "with CM = 2, the no-load loss in W needs more current"
    )
    return complex(g, -b) / _parse_nominal_voltage(winding, bus) ** 2


def _compute_imaginary_part(
    record: PsseRecord, magnitude: float, real: float, message: str
) -> float:
    if magnitude < abs(real) * 0.99:  # allow for the rounding of both values
        raise record.build_error(
            f"{message}. Check the two values and their units.", ErrorCode.CONFLICTING_VALUES
        )
    return math.sqrt(max(magnitude * magnitude - real * real, 0.0))


def compute_lcc_power(header: PsseRecord, converters: list[PsseRecord]) -> list[complex]:
    """Return the MVA that a line-commutated rectifier and inverter draw at their minimum angles.

    The power factor is ``Vd/Vd0``, where ``Vd0·cos(angle) = Vd + bridges·(3/π)·Xc·Id``.
    """
    resistance, set_point, kv, compounding = (
        header.get_float(index, "a set point", 0.0) for index in (2, 3, 4, 6)
    )
    if kv <= 0:
        return [0j, 0j]
    if header.get_int(1, "MDC", 1) == 2:  # the set point is a current in A
        current = abs(set_point) / 1e3
    else:  # a power in MW: at the rectifier if positive, and at the inverter if negative
        net_resistance = (resistance if set_point > 0 else 0.0) - compounding
        discriminant = max(kv * kv + 4 * net_resistance * abs(set_point), 0.0)
        current = 2 * abs(set_point) / (kv + math.sqrt(discriminant))
    inverter_kv = kv - compounding * current
    dc_voltages = inverter_kv + resistance * current, inverter_kv
    powers = []
    for converter, voltage, sign in zip(converters, dc_voltages, (1, -1), strict=True):
        bridge_count = converter.get_float(1, "NB", 1.0)
        drop = bridge_count * 3 / math.pi * converter.get_float(5, "XC", 0.0) * current
        min_angle = math.radians(converter.get_float(3, "ANMN", 0.0))
        no_load_voltage = (voltage + drop) / max(math.cos(min_angle), 0.1)
        quadrature = math.sqrt(max(no_load_voltage**2 - voltage**2, 0.0))
        powers.append(current * complex(sign * voltage, quadrature))
    return powers


def compute_vsc_power(converters: list[PsseRecord]) -> list[complex]:
    """Return the MW that two voltage-source converters draw, without losses or reactive power."""
    for index, converter in enumerate(converters):
        if converter.get_int(1, "TYPE", 1) == 2:  # this converter injects DCSET into the grid
            injection = converter.get_float(3, "DCSET", 0.0)
            return [complex(-injection if k == index else injection) for k in range(2)]
    return [0j, 0j]
