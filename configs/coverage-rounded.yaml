# Do intervals keep their level? An autoregression rounded to twice its noise.
# summary.csv gives the 95% intervals' `coverage`.
task: fit
model:
  parameters: {rho: 0.7, sd: 1}
  inputs:
    noise: normal(mean=0, sd=sd)
  initial: 0
  output: rho * previous + noise
data: {simulate: 200, rounded: 2}
fit: [rho, sd]
replications: 400
seed: 1
