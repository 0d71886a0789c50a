# Peng et al. (2020), Figure 7: each customer's mean system time, with Markov-modulated arrivals.
# The paper states eta = 0.4. Its Table 1 follows from eta = 0, where arrivals never leave the first regime.
task: sensitivity

model: modulated_queue

horizon: 10
measure: {final: output}
wrt: theta

estimator: {name: fd, step: 0.01, samples: 1e4}   # only the mean is used

sweep:
  model.parameters.eta: [0.4, 0]
  horizon: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
seed: 1
