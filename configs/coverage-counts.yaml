# Do intervals keep their level? Counts with too many zeros.
# summary.csv gives the 95% intervals' `coverage`.
task: fit
model:
  parameters: {share: 0.7, size: 3, mean: 6}
  inputs:
    active: bernoulli(p=share)
    events: negative_binomial(size=size, mean=mean)
  output: active * events
data: {simulate: 300}
fit: [share, size, mean]
replications: 400
seed: 1
