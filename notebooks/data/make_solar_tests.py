"""Make the synthetic recordings in solar/, which params/solar_plant.yaml calibrates from.

The toolkit runs three events on an invented solar plant, solar/plant.yaml, whose real values are
those in TRUTH. A simulated PMU at the point of connection takes 60 samples a second in the dip,
and 30 otherwise.
"""

from pathlib import Path

import numpy as np

import toolkit as tk

HERE = Path(__file__).parent / "solar"
TRUTH = {
    "G1.ppc.Kp": 1.6,
    "G1.ppc.Ki": 5.0,
    "G1.ppc.Kc": 0.05,
    "G1.ppc.Kpg": 0.4,
    "G1.ppc.Kig": 0.8,
    "G1.ppc.Dup": 20.0,
    "G1.inv.Kqv": 2.0,
    "G1.inv.Vdip": 0.9,
}
CHANNELS = {  # signal: heading, noise, decimals
    "bus3.v": ("V [pu]", 1e-4, 5),
    "bus3.angle": ("Angle [deg]", 0.005, 3),
    "line3-2.p": ("P [MW]", 0.05, 2),
    "line3-2.q": ("Q [Mvar]", 0.05, 2),
}
TESTS = {  # the event, the seconds recorded, and the samples a second
    "voltage_step": (tk.ReferenceStep("G1", 0.02, at=3.0), 10, 30),
    "frequency_event": (tk.LoadStep(2, 150, at=3.01), 15, 30),
    "dip": (tk.Fault(2, at=2.005, duration=0.3, r=0, x=0.03), 5, 60),
}


def recording_texts(seed: int = 16) -> dict[str, str]:
    """Return the contents of each file, by its name."""
    grid = {"mva": 3000, "gen": tk.GENCLS(H=4, Xdpp=0.3), "gov": tk.TGOV1(Vmin=-1)}
    case = tk.read_plant(HERE / "plant.yaml").with_parameters(TRUTH).with_machine("grid", **grid)
    texts, random = {}, np.random.default_rng(seed)
    for name, (event, end, rate) in TESTS.items():
        run = tk.simulate(tk.GridModel(case, [event]), np.arange(rate * end) / rate, list(CHANNELS))
        table = run.drop_vars("diverged").to_pandas()
        for signal, (_, noise, decimals) in CHANNELS.items():
            table[signal] = random.normal(table[signal], noise).round(decimals)
        table.index = table.index.to_numpy().round(6)
        headings = [heading for heading, *_ in CHANNELS.values()]
        rows = table.to_csv(header=headings, index_label="Time [s]", lineterminator="\n")
        texts[f"{name}.csv"] = "SYNTHETIC recording made by make_solar_tests.py\n" + rows
    return texts


if __name__ == "__main__":
    for file, text in recording_texts().items():
        (HERE / file).write_text(text, encoding="utf-8")
