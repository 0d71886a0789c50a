# Dorsman and Mandjes (2017): a large step has a bias, and with independent numbers a small one has a large
# variance. The bias is of order h for forward differences, and h^2 for the other two schemes.
# The exact derivative is -1.125.
task: sensitivity

model:
  parameters: {theta: 2}
  inputs:
    x: exponential(rate=theta)
  output: x ^ 3

wrt: theta

estimator: {name: fd, samples: 1e6}

sweep:
  estimator.step: [0.01, 0.03, 0.1, 0.3, 1]
  estimator.scheme: [forward, central, second_order]
  estimator.numbers: [common, independent]

seed: 1
