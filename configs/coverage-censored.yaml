# Do intervals keep their level? Lifetimes that are censored and truncated.
# summary.csv gives the 95% intervals' `coverage`.
task: fit
model:
  parameters: {shape: 1.5, scale: 10}
  inputs:
    life: weibull(shape=shape, scale=scale)
  output: life
data: {simulate: 200, censored: {right: output >= 10}, truncated: {below: 2}}
fit: [shape, scale]
replications: 400
seed: 1
