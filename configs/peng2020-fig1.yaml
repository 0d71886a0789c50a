# Peng et al. (2020), Figure 1: mean trajectories for X1 + theta X2 with normal inputs, beside the exact MLE.
task: fit

model: iid_linear_gaussian
data: {simulate: 100, seed: 1}   # one data set, so only the simulated samples vary

fit:
  theta: {start: 0.8, bounds: [0.5, 2]}

# `samples` is the paper's M. One batch serves all iterations.
estimator:
  - {name: glr, samples: 1e4, label: M=1e4}
  - {name: glr, samples: 1e5, label: M=1e5}
  - {name: glr, samples: 1e5, upper_tail: true, label: upper tail (1e5)}   # not in the paper
  - {name: exact, label: exact MLE}
  - {name: auto, sa: auto}

sa: {method: robbins_monro, gain: 0.01, iterations: 100}   # the paper gives no number of iterations

replications: 100
seed: 1
