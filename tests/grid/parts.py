"""Parts of a unit against known truths, shared by the tests and the benchmarks."""

import numpy as np
import xarray as xr
import yaml

import toolkit as tk
from tests.grid.validation.peers import compute_range_error

VOLTS, AMPERES = 92.0, 410.0  # for 1 pu of the staged unit's field
EXCITER = ("K", "Ta", "Te")
MACHINE = ("Xd", "Xq", "Xdp", "Xqp", "Xdpp", "Xl", "Td0p", "Td0pp", "H", "S10", "S12")


def build_plant(**devices):
    content = {"mva": 100, "kv": 20, "frequency": 60, "line": {"x": 0.2}}
    content |= {"terminal": {"p": 80, "q": 20, "v": 1.0}, "gen": {"model": "GENROU"}}
    defaults = {"avr": tk.SEXS(K=100, Emin=-6), "gov": tk.TGOV1()}
    return tk.read_plant(content).with_machine("G1", **(defaults | devices))


def _simulate_offline_step(time):
    case = build_plant(gen=tk.GENROU(S10=0.1, S12=0.35)).offline("G1")
    step = tk.ReferenceStep("G1", 0.02, 2.003)
    return case, step, tk.simulate(tk.GridModel(case, [step]), time, ["G1.v", "G1.efd"])


def compute_field_z_scores(seeds):
    """Return the errors of T'd0 and the gain over their standard errors. The input is noisiest."""
    case, _, clean = _simulate_offline_step(np.arange(0, 8, 0.02))
    scores = []
    for seed in seeds:
        run = tk.add_noise(clean, std={"G1.v": 2e-5, "G1.efd": 4e-3}, seed=seed)
        field = tk.RecordedField("G1", run["time"], VOLTS * run["G1.efd"], gain=80, steady_until=2)
        result = tk.fit(
            tk.GridModel(case, [field]), run[["G1.v"]], {"G1.gen.Td0p": 5, "field.gain": 80}
        )
        scores.append((result["estimate"].values - [6, VOLTS]) / result["std"].values)
    return np.array(scores)


def compute_exciter_z_scores(seeds):
    """Return the same for K and Ta of an exciter alone, whose gain amplifies its input's noise."""
    case, step, clean = _simulate_offline_step(np.arange(0, 6, 0.02))
    scores = []
    for seed in seeds:
        run = tk.add_noise(clean, std={"G1.v": 2e-4, "G1.efd": 5e-4}, seed=seed)
        start = {"initial": run["G1.efd"][:100].mean().item(), "steady_until": 2}
        model = tk.ControllerModel(case, "G1", "avr", {"v": run["G1.v"]}, [step], **start)
        result = tk.fit(model, run[["G1.efd"]], {"G1.avr.K": 80, "G1.avr.Ta": 1.3})
        scores.append((result["estimate"].values - [100, 1]) / result["std"].values)
    return np.array(scores)


def read_staged_test(reference, name):
    """Return the true plant, and one of its recordings."""
    directory = reference / "staged"
    return tk.read_plant(directory / "true_plant.yaml"), tk.read_recording(
        directory / f"{name}.csv"
    )


def scale_parameters(case, role, names, factor):
    parameters = case.parameters
    names = [f"G1.{role}.{name}" for name in names]
    return case.with_parameters({name: factor * parameters[name].value for name in names})


def fit_with_recorded_field(reference, name, factor=1.5):
    """Return a fit of T'd0 and the field's scale, with the exciter on file wrong by `factor`."""
    case, record = read_staged_test(reference, name)
    case = scale_parameters(case, "avr", EXCITER, factor)
    field = tk.RecordedField("G1", record["time"], record["Vf"], gain=70, steady_until=4.9)
    if name == "open_circuit":
        model, channels = tk.GridModel(case.offline("G1"), [field]), {"G1.v": "V"}
    elif name == "step":
        model, channels = tk.GridModel(case, [field]), {"G1.v": "V", "G1.q": "Q", "G1.p": "P"}
    else:
        p0, q0 = (record[key].sel(time=slice(4.9)).mean().item() for key in "PQ")
        played = {"v": record["V"], "angle": record["Angle"], "steady_until": 4.9}
        model = tk.PlayInModel(case, "G1", p0=p0, q0=q0, events=[field], **played)
        channels = {"G1.q": "Q", "G1.p": "P"}
    data = xr.Dataset({signal: record[channel] for signal, channel in channels.items()})
    return tk.fit(model, data, {"G1.gen.Td0p": 5.0, "field.gain": 70})


def fit_exciter_alone(reference, name, factor=1.3):
    """Return a fit of K and Ta, with the machine on file wrong by `factor`."""
    case, record = read_staged_test(reference, name)
    case = scale_parameters(case, "gen", MACHINE, factor)
    efd = (record["Vf"] / VOLTS).assign_attrs(units="pu")
    size = {"open_circuit": 0.03, "step_without_pss": 0.02}[name]
    model = tk.ControllerModel(
        case,
        "G1",
        "avr",
        {"v": record["V"], "vs": 0},
        [tk.ReferenceStep("G1", size, 5.0)],
        initial=efd.sel(time=slice(4.9)).mean().item(),
        steady_until=4.9,
    )
    return tk.fit(model, efd.rename("G1.efd").to_dataset(), {"G1.avr.K": 100, "G1.avr.Ta": 1.0})


def _select_recordings(table, **columns):
    time = {"time": table["time"]}
    return {
        name: xr.DataArray(factor * table[key], time) for name, (key, factor) in columns.items()
    }


def compare_with_dynawo(reference):
    """Return the largest error of ESAC6A with its IEEEST, as a fraction of the field's range."""
    directory = reference / "traces" / "dynawo_esac6a"
    content = yaml.safe_load((directory / "plant.yaml").read_text(encoding="utf-8"))
    table = np.genfromtxt(directory / "trace.csv", delimiter=",", names=True)
    devices = {"avr": tk.ESAC6A(**content["avr"]), "pss": tk.IEEEST(**content["pss"])}
    case = tk.ieee9().with_machine("SM1", **devices)
    inputs = _select_recordings(table, v=("v", 1), ifd=("ifd", 1), p=("p", case.machine("SM1").mva))
    model = tk.ControllerModel(case, "SM1", "avr", inputs, initial=table["efd"][0])
    is_regular = abs(table["time"][:, None] - content["switchings"]).min(axis=1) > 1e-6
    actual = tk.simulate(model, table["time"][is_regular], "SM1.efd")["SM1.efd"].values
    return compute_range_error(actual, table["efd"][is_regular])


def compare_with_pslf(reference):
    """Return the same for GGOV1, fed with PSLF's speed and power. Without it, Pm is constant."""
    table = np.genfromtxt(reference / "pslf" / "ggov1.csv", delimiter=",", names=True)
    table = table[table["time"] >= 0]
    text = (reference / "pslf" / "ggov1.dyr").read_text(encoding="utf-8").splitlines()[1]
    fields = dict(zip(tk.GGOV1.dyr.names, map(float, text.split()[3:-1]), strict=True))
    governor = tk.GGOV1(**{name: fields[name] for name in tk.GGOV1.declared})
    case, expected = tk.ieee9().with_machine("SM1", gov=governor, mva=100), table["g11_pm"]
    inputs = _select_recordings(table, omega=("g11_spd", 1), p=("g11_pg", 1))
    model = tk.ControllerModel(case, "SM1", "gov", inputs, initial=expected[0])
    actual = tk.simulate(model, table["time"], "SM1.pm")["SM1.pm"].values
    return [compute_range_error(actual, expected), compute_range_error(actual[0], expected)]
