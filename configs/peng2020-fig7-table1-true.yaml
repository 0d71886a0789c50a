# Peng et al. (2020), Table 1: the mean of the first 10 system times, with Markov-modulated arrivals.
# The paper states eta = 0.4, and reports 4.3 for the first 10. That value follows from eta = 0, where arrivals
# never leave the first regime.
task: sensitivity

model: modulated_queue

horizon: 10
measure: {mean: output}
wrt: theta

estimator: {name: fd, step: 0.01, samples: 1e4}   # only the mean is used

sweep: {model.parameters.eta: [0.4, 0]}
seed: 1
