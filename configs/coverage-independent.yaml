# Do intervals and tests keep their level? Independent observations with heavy tails.
# The sweep fits each data set twice: with one parameter held at its true value, and with it free.
#   glrsim run configs/coverage-independent.yaml   gives the 95% intervals' `coverage`
#   glrsim compare results/coverage-independent   gives the share of true nulls that the 5% test rejects
task: fit
model:
  parameters: {theta: 1, shift: 0}
  inputs:
    x1: normal(mean=0, sd=1)
    x2: student_t(df=2)
  output: shift + x1 + theta * x2
data: {simulate: 200}
sweep:
  fit: [[theta], [theta, shift]]
replications: 400
seed: 1
