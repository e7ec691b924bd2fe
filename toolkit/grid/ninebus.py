"""The WSCC 9-bus system with the paper's controllers. docs/validation/paper.md has the sources."""

from toolkit.grid.case import Branch, Bus, Case, Load, Machine
from toolkit.grid.devices.exciters import SEXS
from toolkit.grid.devices.generators import GENROU, GENSAL, Generator
from toolkit.grid.devices.governors import IEEEG3


def ieee9(load6_mw: float = 75.0) -> Case:
    """Return the WSCC 9-bus system, with the machines SM1, SM2 and SM3.

    Parameters
    ----------
    load6_mw : float
        The load at bus 6, in MW. The paper's study has 75, and the textbook case has 90.

    Returns
    -------
    Case
        The system. Each machine has a SEXS exciter and an IEEEG3 governor.

    Examples
    --------
    >>> import toolkit as tk
    >>> [machine.name for machine in tk.ieee9().machines]
    ['SM1', 'SM2', 'SM3']
    """
    buses = [Bus(1, 16.5, "slack", 1.04), Bus(2, 18.0, "pv", 1.025), Bus(3, 13.8, "pv", 1.025)]
    buses += [Bus(number, 230.0) for number in range(4, 10)]
    branches = [
        Branch(1, 4, 0.0, 0.0576),
        Branch(2, 7, 0.0, 0.0625),
        Branch(3, 9, 0.0, 0.0586),
        Branch(4, 5, 0.010, 0.085, 0.176),
        Branch(4, 6, 0.017, 0.092, 0.158),
        Branch(5, 7, 0.032, 0.161, 0.306),
        Branch(6, 9, 0.039, 0.170, 0.358),
        Branch(7, 8, 0.0085, 0.072, 0.149),
        Branch(8, 9, 0.0119, 0.1008, 0.209),
    ]
    machines = [
        _build_machine(1, 247.5, 0.0, GENSAL(
            H=23.64, Xd=0.146, Xq=0.0969, Xdp=0.0608, Xdpp=0.04, Xl=0.0336,
            Td0p=8.96, Td0pp=0.04, Tq0pp=0.06,
        )),
        _build_machine(2, 192.0, 163.0, GENROU(
            H=6.40, Xd=0.8958, Xq=0.8645, Xdp=0.1198, Xqp=0.1969, Xdpp=0.089, Xl=0.0521,
            Td0p=6.0, Tq0p=0.535, Td0pp=0.033, Tq0pp=0.078,
        )),
        _build_machine(3, 128.0, 85.0, GENROU(
            H=3.01, Xd=1.3125, Xq=1.2578, Xdp=0.1813, Xqp=0.25, Xdpp=0.107, Xl=0.0742,
            Td0p=5.89, Tq0p=0.6, Td0pp=0.033, Tq0pp=0.07,
        )),
    ]  # fmt: skip
    loads = [Load(5, 125.0, 50.0), Load(6, load6_mw, 30.0), Load(8, 100.0, 35.0)]
    return Case(buses, branches, machines, loads, name="IEEE 9-bus")


def _build_machine(bus: int, mva: float, mw: float, gen: Generator) -> Machine:
    """Return a plant from a generator whose reactances and inertia are on 100 MVA."""
    reactances = {name: x * mva / 100 for name, x in vars(gen).items() if name.startswith("X")}
    gen = gen.replace(H=gen.H * 100 / mva, D=0.5, **reactances)
    avr = SEXS(Ta=1, Tb=12, Te=0.04, K=20, Emin=0, Emax=6)
    gov = IEEEG3(Kg=5, Tp=0.05, Tr=5, sigma=0.04, delta=0.8, Kt=1.5, Tn=-1.7067, Td=2.4)
    return Machine(f"SM{bus}", bus, mva, gen, avr, gov, mw=mw, poles=12)
