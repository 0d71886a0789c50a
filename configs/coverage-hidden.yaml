# Do intervals and tests keep their level? An autoregression seen through noise.
# The sweep fits each data set twice: with one parameter held at its true value, and with it free.
#   glrsim run configs/coverage-hidden.yaml   gives the 95% intervals' `coverage`
#   glrsim compare results/coverage-hidden   gives the share of true nulls that the 5% test rejects
task: fit
model:
  parameters: {level: 0, noise: 1}
  inputs:
    e: normal(mean=0, sd=0.6)
    x: normal(mean=0, sd=noise)
  state:
    s: {initial: "normal(mean=0, sd=0.75)", next: 0.6 * s + e}
  output: level + s + x
data: {simulate: 150}
sweep:
  fit: [[noise], [noise, level]]
estimator: {name: auto, particles: 8192}
replications: 400
seed: 1
