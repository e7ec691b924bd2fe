"""Correlated noise: a model in continuous time, fitted to residuals, that whitens them.

The autocovariance is ``w·δ(τ) + Σ a·exp(−|τ|/T)·cos(Ω·τ)``. One term with Ω = 0 is AR(1) noise. A
Kalman filter gives the exact whitening in one pass, for gaps and uneven sampling alike. The terms
are fitted by restricted maximum likelihood (REML), which allows for the part of the noise that the
fitted parameters absorb. Their number is chosen by the Bayesian information criterion (BIC).
"""

from dataclasses import dataclass
from itertools import product
from operator import itemgetter

import numpy as np
from scipy import optimize, special

from toolkit.compute import compile_with_numba
from toolkit.models.protocol import Array

MIN_SAMPLE_COUNT = 20
"""The samples that a noise model needs, beyond one for each fitted parameter."""

_AIC_PENALTY = 2.0


@dataclass(frozen=True, eq=False)
class ColoredNoise:
    """A fitted noise model at the sample `time`s, with the standard deviation `std`.

    Attributes
    ----------
    shape : numpy.ndarray
        Logarithms: T of the first term; then, as far as needed, w, and a, T and Ω of a second
        term. w and a are relative to the first term.
    scale : float
        The first term's standard deviation, times `compute_t_inflation`. A record shows its own
        slow noise with few `degrees_of_freedom`.
    evidence : float
        Akaike's criterion (AIC) of white noise less that of this model.
    """

    time: Array
    shape: Array
    scale: float
    std: float
    degrees_of_freedom: float = np.inf
    evidence: float = np.inf

    @property
    def correlation_time(self) -> float:
        """The longest T, in seconds."""
        return float(_unpack_terms(self.shape)[1][:, 1].max())

    def compute_slow_fraction(self, duration: float) -> float:
        """Return the fraction of the variance that has a correlation time over `duration`."""
        white, terms = _unpack_terms(self.shape)
        return float(terms[terms[:, 1] > duration, 0].sum() / (white + terms[:, 0].sum()))

    def compute_covariance(self, rows: Array) -> Array:
        """Return ``A·Σ·Aᵀ``: the covariance of the sums of the noise that `rows` weight."""
        white, terms = _unpack_terms(self.shape)
        total = white * rows @ rows.T
        for variance, correlation_time, frequency in terms:
            rate = complex(-1 / correlation_time, frequency)
            causal = rows @ _filter_exponentially(self.time, rows, rate).T
            total += variance * (causal + causal.T - rows @ rows.T)
        return total * self.scale**2

    def compute_spectrum(self, frequencies: Array, spacing: float) -> Array:
        """Return the power at `frequencies` in Hz, of samples `spacing` s apart. White has σ²."""
        white, terms = _unpack_terms(self.shape)
        total = np.full(np.shape(frequencies), white, float)
        for (variance, correlation_time, frequency), sign in product(terms, (1, -1)):
            rate = 1j * (frequency + sign * 2 * np.pi * frequencies) - 1 / correlation_time
            pole = np.exp(rate * spacing)
            total += variance * ((1 + pole) / (1 - pole)).real / 2
        return total * (self.scale / compute_t_inflation(self.degrees_of_freedom)) ** 2

    def whiten(self, values: Array) -> Array:
        """Return the scaled innovations of `values`, along the last axis."""
        columns = np.array(np.atleast_2d(values).T, order="C")
        innovations = _run_kalman_filter(self.time, columns, *_unpack_terms(self.shape))[0]
        return innovations.T.reshape(values.shape) / self.scale


def compute_t_inflation(degrees_of_freedom: float) -> float:
    """Return ``t(ν)/1.96``, by which a standard deviation with ν degrees of freedom must grow."""
    return float(special.stdtrit(degrees_of_freedom, 0.975) / special.ndtri(0.975))


def compute_orthonormal_basis(rows: Array) -> Array:
    """Return orthonormal rows that span `rows`, less the directions that nearly cancel."""
    gram = rows @ rows.T
    norms = np.sqrt(np.diag(gram)) + 1e-150
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    is_resolved = eigenvalues > 1e-10
    basis = (vectors[:, is_resolved] / np.sqrt(eigenvalues[is_resolved])).T / norms @ rows
    if eigenvalues[is_resolved].min(initial=1) < 1e-5:  # a second pass removes the round-off
        return compute_orthonormal_basis(basis)
    return basis


def fit_colored_noise(
    time: Array, residual: Array, jacobian: Array, allow_faint: bool = False
) -> ColoredNoise:
    """Return the model of the noise in `residual`, which a fit with this `jacobian` left.

    BIC misses a faint drift under white noise. With `allow_faint`, AIC decides where BIC finds
    little correlation.
    """
    time = np.array(time, float)
    gaps = np.diff(time)
    log_step, log_span = np.log(np.median(gaps[gaps > 0])), np.log(time[-1] - time[0])
    time_range, variance_range = (log_step - 3, log_span + 1), (-20.0, 12.0)
    frequency_range = (-log_span, np.log(np.pi) - log_step)
    bounds = [time_range, variance_range, variance_range, time_range, frequency_range]
    likelihood = _RestrictedLikelihood(time, residual, jacobian)

    def fit_shape(guesses: list[Array]) -> tuple[float, Array]:
        """Return the cost and the shape at the optimum next to the best of `guesses`."""
        box = bounds[: len(guesses[0])]
        guess = min((np.clip(g, *np.transpose(box)) for g in guesses), key=likelihood.compute_cost)
        options = {"eps": 1e-5, "ftol": 1e-8}
        optimum = optimize.minimize(
            likelihood.compute_cost, guess, method="L-BFGS-B", bounds=box, options=options
        )
        return optimum.fun, optimum.x

    log_times = np.linspace(log_step - 1, log_span - 1, 6)
    first_order = fit_shape([np.array([t]) for t in log_times])
    guesses = product([*first_order[1], *log_times[2:5]], [-5, -1, 3])
    with_white = fit_shape([np.array(guess) for guess in guesses])
    candidates = [first_order, with_white]

    def select_candidate(penalty: float) -> tuple[float, Array]:
        """Return the least cost, with `penalty` for each entry of a shape, and that shape."""
        return min(((cost + penalty * len(x), x) for cost, x in candidates), key=itemgetter(0))

    bic_penalty = np.log(len(time))
    shape = select_candidate(bic_penalty)[1]
    tone = likelihood.find_tone(shape, np.exp(log_step))
    if tone or shape is with_white[1]:
        second_terms = product([-3, 0], log_times[1:5])
        candidates.append(fit_shape([np.r_[with_white[1], a, t] for a, t in second_terms]))
    if tone:
        second_terms = product([-3, 0, 3], np.log([2 / tone, 10 / tone, 100 / tone]))
        oscillations = [np.r_[with_white[1], a, t, np.log(tone)] for a, t in second_terms]
        candidates.append(fit_shape(oscillations))
    white_cost = likelihood.compute_cost(np.array([log_step - 50]))
    criterion, shape = select_candidate(bic_penalty)
    if allow_faint and white_cost - criterion < bic_penalty:
        shape = select_candidate(_AIC_PENALTY)[1]
    scale = np.sqrt(likelihood.evaluate(shape)[1])
    white, terms = _unpack_terms(shape)
    degrees_of_freedom = likelihood.compute_degrees_of_freedom(shape)
    return ColoredNoise(
        time,
        shape,
        scale * compute_t_inflation(degrees_of_freedom),
        scale * np.sqrt(white + terms[:, 0].sum()),
        degrees_of_freedom,
        white_cost - likelihood.compute_cost(shape) - _AIC_PENALTY * len(shape),
    )


class _RestrictedLikelihood:
    """The likelihood of a noise shape, given the part of a residual that no parameter absorbs."""

    def __init__(self, time: Array, residual: Array, jacobian: Array) -> None:
        self.time = time
        self.columns = np.array(
            np.vstack([compute_orthonormal_basis(jacobian), residual]).T, order="C"
        )
        self.parameter_count = self.columns.shape[1] - 1
        self.residual_count = len(time) - self.parameter_count
        self._cost_offset = self.residual_count * np.log(np.var(residual))

    def evaluate(self, shape: Array) -> tuple[float, float, float]:
        """Return −2·log(likelihood), the variance, and the mean log variance of the estimates."""
        whitened, log_determinant = _run_kalman_filter(
            self.time, self.columns, *_unpack_terms(shape)
        )
        try:
            diagonal = np.linalg.cholesky(whitened.T @ whitened).diagonal() ** 2
        except np.linalg.LinAlgError:
            diagonal = np.linalg.qr(whitened, "r").diagonal() ** 2
        variance, log_information = diagonal[-1] / self.residual_count, np.log(diagonal[:-1]).sum()
        cost = self.residual_count * np.log(variance) + log_determinant + log_information
        return cost, variance, np.log(variance) - log_information / max(self.parameter_count, 1)

    def compute_cost(self, shape: Array) -> float:
        return self.evaluate(shape)[0] - self._cost_offset

    def compute_degrees_of_freedom(self, shape: Array) -> float:
        """Return Satterthwaite's degrees of freedom for the variances of the estimates."""
        step, count = 0.05, len(shape)
        moves = step * np.eye(count)
        changes = [self.evaluate(shape + m)[2] - self.evaluate(shape - m)[2] for m in moves]
        hessian = np.zeros((count, count))
        for i, j, a, b in product(range(count), range(count), (1, -1), (1, -1)):
            if j <= i:
                cost = self.compute_cost(shape + a * moves[i] + b * moves[j])
                hessian[i, j] += a * b * cost / (8 * step**2)
        curvatures, axes = np.linalg.eigh(hessian)
        log_variance = ((axes.T @ changes / (2 * step)) ** 2 / np.maximum(curvatures, 0.25)).sum()
        return max(2 / (log_variance + 2 / self.residual_count), 2.0)

    def find_tone(self, shape: Array, spacing: float) -> float:
        """Return the frequency in rad/s at which the innovations are far from white, or 0."""
        residual = self.columns[:, -1:].copy()
        innovations = _run_kalman_filter(self.time, residual, *_unpack_terms(shape))[0].ravel()
        power = abs(np.fft.rfft(innovations)[1:]) ** 2
        for width in (1, 8, 64):
            bands = power[: len(power) // width * width].reshape(-1, width).sum(axis=1)
            if len(bands) and special.gammaincc(width, bands.max() / power.mean()) < 1e-3 / len(
                bands
            ):
                center = bands.argmax() * width + (width + 1) / 2
                return 2 * np.pi * center / (len(innovations) * spacing)
        return 0.0


def _unpack_terms(shape: Array) -> tuple[float, Array]:
    """Return w, and a row (a, T, Ω) for each term."""
    values = np.zeros(5)
    values[: len(shape)] = np.exp(shape)
    terms = [[1.0, values[0], 0.0], values[2:]] if len(shape) > 2 else [[1.0, values[0], 0.0]]
    return float(values[1]), np.array(terms)


@compile_with_numba
def _filter_exponentially(time: Array, rows: Array, rate: complex) -> Array:
    """Return the real part of ``Σ exp(rate·(t − t'))·row(t')`` over t' up to t."""
    filtered, running = np.empty(rows.shape), np.zeros(len(rows), np.complex128)
    for k in range(len(time)):
        decay = np.exp(rate * (time[k] - time[max(k - 1, 0)]))
        for j in range(len(rows)):
            running[j] = running[j] * decay + rows[j, k]
            filtered[j, k] = running[j].real
    return filtered


@compile_with_numba
def _run_kalman_filter(time: Array, rows: Array, white: float, terms: Array) -> tuple[Array, float]:
    """Return the unit innovations of each column of `rows`, and log det of the covariance.

    The state is the first term, then the second term and its quadrature. `e` is the state's
    covariance less its stationary one, which only decays and rotates from sample to sample.
    """
    filtered, state = np.empty_like(rows), np.zeros((3, rows.shape[1]))
    second_variance = terms[1, 0] if len(terms) > 1 else 0.0
    e00 = e01 = e02 = e11 = e12 = e22 = d = c = s = log_determinant = 0.0
    gap, running = -1.0, 1.0
    for k in range(len(time)):
        if k and abs(time[k] - time[k - 1] - gap) > 1e-7 * gap:
            gap = time[k] - time[k - 1]
            # A repeated timestamp still brings new noise.
            spacing = gap if gap > 0 else (time[-1] - time[0]) / len(time)
            d = np.exp(-spacing / terms[0, 1])
            if second_variance:
                decay = np.exp(-spacing / terms[1, 1])
                c, s = decay * np.cos(terms[1, 2] * spacing), decay * np.sin(terms[1, 2] * spacing)
        e00, e01, e02 = d * d * e00, d * (c * e01 - s * e02), d * (s * e01 + c * e02)
        e11, e12, e22 = (
            c * c * e11 - 2 * c * s * e12 + s * s * e22,
            c * s * (e11 - e22) + (c * c - s * s) * e12,
            s * s * e11 + 2 * c * s * e12 + c * c * e22,
        )
        g0, g1, g2 = 1 + e00 + e01, second_variance + e01 + e11, e02 + e12
        variance = max(g0 + g1 + white, 1e-14)
        inverse = 1 / variance
        root = np.sqrt(inverse)
        for j in range(rows.shape[1]):
            x0 = d * state[0, j]
            x1, x2 = c * state[1, j] - s * state[2, j], s * state[1, j] + c * state[2, j]
            innovation = rows[k, j] - x0 - x1
            filtered[k, j] = innovation * root
            state[0, j] = x0 + g0 * inverse * innovation
            state[1, j] = x1 + g1 * inverse * innovation
            state[2, j] = x2 + g2 * inverse * innovation
        e00, e01, e02 = e00 - g0 * g0 * inverse, e01 - g0 * g1 * inverse, e02 - g0 * g2 * inverse
        e11, e12, e22 = e11 - g1 * g1 * inverse, e12 - g1 * g2 * inverse, e22 - g2 * g2 * inverse
        running *= variance  # a logarithm for each sample would take most of the time
        if not 1e-200 < running < 1e200:
            log_determinant, running = log_determinant + np.log(running), 1.0
    return filtered, log_determinant + np.log(running)
