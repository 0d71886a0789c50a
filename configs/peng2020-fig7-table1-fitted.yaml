# Peng et al. (2020), Table 1: the mean of the first 10 system times in the fitted lognormal queue.
# `glrsim reproduce` interpolates between these values of theta, at the mean estimates of Figure 6.
task: sensitivity

model: lognormal_queue

horizon: 10
measure: {mean: output}
at:
  theta: [-1, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.6, 0.8, 1]

estimator: {name: ipa, samples: 1e4}   # only the mean is used

seed: 1
