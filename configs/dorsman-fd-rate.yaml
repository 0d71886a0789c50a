# Dorsman and Mandjes (2017): with independent numbers the best step of a central difference shrinks as
# R^(-1/6) for R samples, and its error as R^(-1/3). With common numbers the error falls as R^(-1/2).
# Without a 'step', a pilot run chooses one; it is in the column 'step'. The exact derivative is -1.125.
task: sensitivity

model:
  parameters: {theta: 2}
  inputs:
    x: exponential(rate=theta)
  output: x ^ 3

wrt: theta

estimator: {name: fd}

sweep:
  estimator.samples: [1e4, 1e5, 1e6, 1e7]
  estimator.numbers: [common, independent]

seed: 1
