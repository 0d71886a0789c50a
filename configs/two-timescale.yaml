# Two-timescale stochastic approximation (Li and Peng, arXiv 2411.12995) against the recipe of
# Peng et al. (2020). Each method evaluates 1e6 samples per fit. The `rms_offset` column of summary.csv is
# the root mean square distance from the maximum likelihood estimate.
task: fit
model: iid_linear_gaussian
data: {simulate: 100}
fit:
  theta: {start: 0.8, bounds: [0.5, 2]}
estimator:
  - label: recipe   # one batch serves all iterations, as in the paper
    name: glr
    samples: 1e4
    sa: {method: robbins_monro, gain: 0.01, iterations: 100}
  - label: recipe, fresh samples
    name: glr
    samples: 1e4
    reuse: false
    sa: {method: robbins_monro, gain: 0.01, iterations: 100}
  - label: two timescales
    name: glr
    samples: 1e3
    sa: {method: two_timescale, iterations: 1000}
  - label: two timescales, upper tail
    name: glr
    samples: 1e3
    upper_tail: true
    sa: {method: two_timescale, iterations: 1000}
  - exact
replications: 100
seed: 1
