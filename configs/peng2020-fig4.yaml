# Peng et al. (2020), Figure 4: a first-order autoregression with theta = 0.5, over fresh data sets.
task: fit

model: ar1
data: {simulate: 100}   # a fresh data set for each replication, shared by the estimators

fit:
  theta: {start: 0.3, bounds: [0.2, 0.8]}

# `samples` is the paper's M. One batch serves all iterations.
estimator:
  - {name: glr, samples: 1e4, label: M=1e4}
  - {name: glr, samples: 1e5, label: M=1e5}
  - {name: exact, label: exact MLE}
  - {name: auto, sa: auto}

sa: {method: robbins_monro, gain: 0.01, iterations: 100}   # the paper gives no number of iterations

sweep: {data.simulate: [100, 1000]}
replications: 100
seed: 1
