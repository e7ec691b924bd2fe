"""The estimation core: a problem, its noise models and the solver, for any Model.

parameters.py     ParameterSpace: bounds, ordering constraints, scales and priors
channel.py        one recorded signal
experiment.py     a model with its data, in the model's units
problem.py        Problem: the experiments and the parameter space
jacobian.py       compute_jacobian
noise/            NoiseModel and its implementations, and check_residual
decomposition.py  the rank and the inverse of a Fisher matrix
linearization.py  LinearizedProblem: covariance, marginal information and score tests
solver.py         Levenberg-Marquardt
estimator.py      alternates the solver and the noise model
dataset.py        build_result: the labelled Dataset
results.py        a fit's variables, its flags and their warnings
fit.py            the public `fit`; fit_map.py has the fit with priors and model discrepancy
points.py         each recording with the model's output at one point, for the paper's equations
realizations.py   chunks of realizations, executors and checkpoints
compress.py       the public `compress`
batching/         pooled simulations, compression, lazy noise and checkpoint files, for speed only
"""
