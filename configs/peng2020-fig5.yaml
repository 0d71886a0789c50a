# Peng et al. (2020), Figure 5: mean trajectories for the lognormal queue, beside the MLE from the service
# times themselves. The text and the caption disagree on M, so all three values are run.
task: fit

model: lognormal_queue
data: {simulate: 100, seed: 1}   # one data set, so only the simulated samples vary

fit:
  theta: {start: 0.5, bounds: [-1, 1]}

# `samples` is the paper's M. One batch serves all iterations.
estimator:
  - {name: glr, samples: 1e5, change_of_variables: true, label: M=1e5}
  - {name: glr, samples: 1e6, change_of_variables: true, label: M=1e6}
  - {name: glr, samples: 1e7, change_of_variables: true, label: M=1e7}
  - {name: glr, samples: 1e6, change_of_variables: true, upper_tail: true, label: upper tail (1e6)}   # not in the paper
  - {name: input, label: input MLE}
  - {name: auto, sa: auto}

sa: {method: robbins_monro, gain: 0.1, iterations: 100}   # the paper gives no number of iterations

replications: 100
seed: 1
