"""The time of each estimation function over that of the same job in SciPy, lmfit or emcee."""

import time

import emcee
import lmfit
import numpy as np
from scipy import optimize
from scipy.stats import qmc

import toolkit as tk
from toolkit.analysis.ensemble import compute_mixing_diagnostics

NOISE_STD, START_COUNT, EFFECTIVE_SIZE = 0.05, 8, 100


def evaluate_decay(x, t):
    return x[0] * np.exp(-x[1] * t)


def evaluate_two_modes(x, t):
    return x[0] * np.exp(-x[1] * t) * np.sin(x[2] * t) + x[3] * np.exp(-x[4] * t) * np.cos(x[5] * t)


# name: (function, true values, sample count)
PROBLEMS = {
    "small": (evaluate_decay, [10.0, 0.5], 100),
    "large": (evaluate_two_modes, [1.0, 0.2, 3.0, 0.6, 0.4, 1.2], 20_000),
}


class Comparison:
    """One problem, with each job as the toolkit does it and as its peer does."""

    def __init__(self, function, true_values, sample_count):
        self.function, self.time = function, np.linspace(0, 10, sample_count)
        names = [f"p{k}" for k in range(len(true_values))]
        self.values = dict(zip(names, true_values, strict=True))
        self.start = {name: 1.05 * value for name, value in self.values.items()}
        self.bounds = {name: (0.7 * value, 1.3 * value) for name, value in self.values.items()}
        self.model = tk.FunctionModel(lambda p, t: {"y": function([*p.values()], t)}, self.values)
        self.data = tk.add_noise(tk.simulate(self.model, self.time, "y"), std=NOISE_STD, seed=1)
        self.samples = self.data["y"].values

    def compute_residual(self, x):
        return (self.function(x, self.time) - self.samples) / NOISE_STD

    def fit_with_scipy(self):
        solution = optimize.least_squares(self.compute_residual, [*self.start.values()])
        return solution.x, np.linalg.inv(solution.jac.T @ solution.jac)

    def compute_fisher_with_scipy(self):
        """SciPy's central differences, which give no estimate of their error."""
        point = [*self.values.values()]
        jacobian = optimize.least_squares(self.compute_residual, point, "3-point", max_nfev=1).jac
        return np.linalg.inv(jacobian.T @ jacobian)

    def profile_with_lmfit(self):
        minimizer = lmfit.Minimizer(
            lambda p: self.compute_residual([*p.valuesdict().values()]),
            lmfit.create_params(**self.start),
        )
        return lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])

    def multistart_with_scipy(self):
        bounds = np.transpose([*self.bounds.values()])
        starts = qmc.scale(qmc.LatinHypercube(len(self.start), rng=0).random(START_COUNT), *bounds)
        return [optimize.least_squares(self.compute_residual, x, bounds=bounds) for x in starts]

    def sample_with_emcee(self):
        """Start from the fit's own covariance, and stop at the same effective size."""
        point, covariance = self.fit_with_scipy()
        sampler = emcee.EnsembleSampler(
            32, len(point), lambda x: -np.sum(self.compute_residual(x) ** 2) / 2
        )
        positions = np.random.default_rng(0).multivariate_normal(point, covariance, 32)
        state = emcee.State(positions, random_state=np.random.RandomState(0).get_state())
        while True:
            state = sampler.run_mcmc(state, 60)
            draws = sampler.get_chain(discard=sampler.iteration // 4).swapaxes(0, 1)
            if compute_mixing_diagnostics(draws)[1].min() >= EFFECTIVE_SIZE:
                return draws

    def list_jobs(self):
        """Return the name, the toolkit's call, the peer's call and the repeats of each job."""
        job = self.model, self.data, self.start
        return [
            ("`fit`, SciPy", lambda: tk.fit(*job), self.fit_with_scipy, 5),
            (
                "`fisher`, SciPy",
                lambda: tk.fisher(self.model, self.data, self.values),
                self.compute_fisher_with_scipy,
                5,
            ),
            ("`profile`, lmfit", lambda: tk.profile(*job), self.profile_with_lmfit, 2),
            (
                "`multistart`, SciPy",
                lambda: tk.multistart(*job, self.bounds, count=START_COUNT),
                self.multistart_with_scipy,
                2,
            ),
            (
                "`sample`, emcee",
                lambda: tk.sample(*job, ess=EFFECTIVE_SIZE, progress=False),
                self.sample_with_emcee,
                1,
            ),
        ]


def measure_seconds(work, repeat_count):
    """Return the least processor time, which a busy machine disturbs the least."""
    seconds = []
    for _ in range(repeat_count):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def measure():
    for _, work, _, _ in Comparison(*PROBLEMS["small"]).list_jobs():
        work()  # imports
    for size, problem in PROBLEMS.items():
        for name, work, peer_work, repeat_count in Comparison(*problem).list_jobs():
            seconds, peer = (measure_seconds(w, repeat_count) for w in (work, peer_work))
            figure = f"{1e3 * seconds:.1f} ms against {1e3 * peer:.1f} ms: × {seconds / peer:.2f}"
            yield f"{name}, {size}", figure
