task: distribution
model: exponential_sum
at: [0.5, 1.5, 3]
quantiles: [0.5, 0.9]
wrt: [theta]
estimator: {name: auto, samples: 2e4}
seed: 1
