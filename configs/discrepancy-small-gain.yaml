# Peng et al. (2020), Section 4.1: with 100 observations, the gain 0.01 is too small.
# The conditional score has next to no noise, and its iterates still end short of the exact MLE.
task: fit

model: iid_linear_gaussian
data: {simulate: 100, seed: 1}   # the data set of peng2020-fig1.yaml

fit:
  theta: {start: 0.8, bounds: [0.5, 2]}

estimator:
  - {name: conditional, label: gain 0.01, sa: {method: robbins_monro, gain: 0.01, iterations: 100}}
  - {name: conditional, label: gain 0.03, sa: {method: robbins_monro, gain: 0.03, iterations: 100}}
  - {name: exact, label: exact MLE}

seed: 1
