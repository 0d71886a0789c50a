# Peng et al. (2020), Figure 6: the lognormal queue, fitted to data from the same model.
task: fit

model: lognormal_queue
data: {simulate: 100}   # a fresh data set for each replication, shared by the estimators

fit:
  theta: {start: 0.5, bounds: [-1, 1]}

# `samples` is M, as in Figure 5. The paper's Table 1 uses 1e6. One batch serves all iterations.
estimator:
  - {name: glr, samples: 1e5, change_of_variables: true, label: M=1e5}
  - {name: glr, samples: 1e6, change_of_variables: true, label: M=1e6}
  - {name: glr, samples: 1e7, change_of_variables: true, label: M=1e7}
  - {name: input, label: input MLE}
  - {name: auto, sa: auto}

sa: {method: robbins_monro, gain: 0.1, iterations: 100}   # the paper gives no number of iterations

replications: 100
seed: 1
