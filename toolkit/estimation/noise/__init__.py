"""Noise models: how a residual is whitened, and how the whitening is estimated.

base.py           the NoiseModel interface. Implement it for noise that couples signals
independent.py    IndependentNoise: a SignalNoise for each channel; the model of `fit`
inputs.py         InputNoise: the model of `fit` if measured inputs are noisy
discrepancy.py    DiscrepancyNoise: the model of `fit_map` and of a calibration
signal.py         SignalNoise: the noise of one signal, white, of varying size, or colored
selection.py      chooses each SignalNoise from its residual, for noise="auto"
colored.py        the model of correlated noise
residual.py       check_residual: whether a residual is only noise
steady.py         the noise that a signal shows while the system is at rest
propagation.py    how the noise of measured inputs reaches the residuals
initial_state.py  the start of a model whose inputs move before the event
spectrum.py       all those noises in the cosine basis
outliers.py       bad samples, and the Huber loss
"""
