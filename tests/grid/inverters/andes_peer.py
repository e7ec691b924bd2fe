"""A case with inverter plants, built and run in ANDES."""

import logging
import math

import numpy as np

import toolkit as tk

_RENAMED = {
    "inv": {"PfFlag": "PFFLAG", "Qmax": "QMax", "Qmin": "QMin", "Vbias": "Vref1"},
    "ppc": {"VcFlag": "VCFlag", "FFlag": "Fflag"},
    "aero": {"Theta0": "theta0"},
    "torque": {"TFlag": "Tflag", **{f"spd{k}": f"sp{k}" for k in range(1, 5)}},
}
_CAPITALS = ("VFlag", "QFlag", "PFlag", "PQFlag", "Vmax", "Vmin", "Pmax", "Pmin")
_RENAMED["inv"] |= {name: name.upper() for name in _CAPITALS}


class AndesInverterRun:
    """A run of `case`, whose plants are on the case's base. `meter` is BusFreq's two lags."""

    def __init__(self, case, events, end, step, meter=(1e-4, 1 / 30), power_filter=1e-4):
        import andes

        logging.getLogger("andes").setLevel(logging.CRITICAL)
        self.case, self.flow, self.meter = case, tk.power_flow(case), meter
        self.system = system = andes.System(no_output=True, default_config=True)
        self._add_network()
        for machine, power in zip(case.machines, self.flow.generation, strict=True):
            self._add_machine(machine, power / case.base_mva)
        for event in events:
            self._add_event(event)
        system.REECA1.config.tpfilt = system.REECB1.config.tpfilt = power_filter
        system.setup()
        assert system.PFlow.run()
        vars(system.TDS.config).update(tf=end, tstep=step, no_tqdm=1, criteria=0, tol=1e-7)
        assert system.TDS.run()
        self.time = np.array(system.dae.ts.t)

    def _add_network(self):
        add = self.system.add
        for bus, v in zip(self.case.buses, self.flow.voltage, strict=True):
            add("Bus", {"idx": bus.number, "v0": abs(v), "a0": np.angle(v)})
        for b in self.case.branches:
            ends = {"idx": b.label(), "bus1": b.from_bus, "bus2": b.to_bus}
            add("Line", ends | {"r": b.r, "x": b.x, "b": b.b})
        for load in self.case.loads:
            add("PQ", {"bus": load.bus, "p0": load.mw / 100, "q0": load.mvar / 100})

    def _add_machine(self, machine, power):
        name, at = machine.name, self.case.bus_index(machine.bus)
        static = {"idx": name, "bus": machine.bus, "p0": power.real, "Sn": machine.mva}
        kind = "Slack" if self.case.buses[at].kind == "slack" else "PV"
        self.system.add(kind, static | {"v0": abs(self.flow.voltage[at]), "pmax": 99})
        common = {"idx": name, "gen": name, "bus": machine.bus, "Sn": machine.mva}
        if not machine.is_inverter:
            gen, gov = machine.gen, machine.gov
            self.system.add("GENCLS", common | {"M": 2 * gen.H, "D": gen.D, "xd1": gen.Xdpp})
            limits = {"syn": name, "VMAX": gov.Vmax, "VMIN": gov.Vmin}
            self.system.add("TGOV1", limits | {k: vars(gov)[k] for k in ("R", "T1", "T2", "T3")})
            return
        for role, device in machine.devices.items():
            values = {_RENAMED.get(role, {}).get(k, k): x for k, x in vars(device).items()}
            values |= common | dict.fromkeys(["reg", "ree", "rego", "rea", "rep"], name)
            values |= self._convert_conventions(role, machine)
            model = type(device).__name__
            accepted = getattr(self.system, model).params
            self.system.add(model, {k: x for k, x in values.items() if k in accepted})

    def _convert_conventions(self, role, machine):
        """Return the values that ANDES needs in another form."""
        device = machine.devices[role]
        if role == "gen":
            return {"Iqrmax": device.Iqrmax or 1e3, "Iqrmin": device.Iqrmin or -1e3}
        if role == "inv":  # it has no way to switch a table off
            points = {f"V{axis}{k}": k / 2 for axis in "pq" for k in range(1, 5)}
            return points | {f"I{axis}{k}": 10 + k for axis in "pq" for k in range(1, 5)}
        if role == "ppc":  # its outputs are changes from the start
            meter = machine.meter
            lags = dict(zip(("Tf", "Tw"), self.meter, strict=True))
            self.system.add("BusFreq", {"idx": machine.name, "bus": meter.bus} | lags)
            line = self.case.branches[meter.branches(self.case.branches)[0]].label()
            limits = {"Pmax": 9, "Pmin": -9, "Qmax": 9, "Qmin": -9}
            return {"busr": meter.bus, "busf": machine.name, "line": line} | limits
        if role == "shaft":
            return {"Freq1": 2 * math.pi * device.Freq1}
        return {}

    def _add_event(self, event):
        add = self.system.add
        if isinstance(event, tk.Fault):
            times = {"tf": event.at, "tc": event.at + event.duration}
            add("Fault", {"bus": event.bus, "rf": event.r, "xf": event.x} | times)
        else:
            size = abs(self.flow.voltage[self.case.bus_index(event.bus)]) ** 2 * 100
            shunt = {"bus": event.bus, "g": event.mw / size, "b": -event.mvar / size, "u": 0}
            add("Toggle", {"model": "Shunt", "dev": add("Shunt", shunt), "t": event.at})

    def get_history(self, model, variable, position=0):
        values, series = getattr(getattr(self.system, model), variable), self.system.dae.ts
        return (series.x if values.v_code == "x" else series.y)[:, values.a[position]]

    def get_voltage(self, bus):
        at = self.case.bus_index(bus)
        return self.get_history("Bus", "v", at) * np.exp(1j * self.get_history("Bus", "a", at))

    def get_terminal_signals(self):
        """Return the first plant's P (MW), Q (Mvar) and V (pu)."""
        powers = [100 * self.get_history("REGCA1", name) for name in ("Pe", "Qe")]
        return np.array([*powers, abs(self.get_voltage(self.case.machines[0].bus))])
