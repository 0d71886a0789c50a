# Peng et al. (2020), Figure 7: each customer's mean system time in the fitted lognormal queue.
# `glrsim reproduce` interpolates between these values of theta, at the mean estimates of Figure 6.
task: sensitivity

model: lognormal_queue

horizon: 10
measure: {final: output}
at:
  theta: [-1, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.6, 0.8, 1]

estimator: {name: ipa, samples: 1e4}   # only the mean is used

sweep: {horizon: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]}
seed: 1
