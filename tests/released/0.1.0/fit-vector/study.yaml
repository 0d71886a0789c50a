task: fit
model:
  parameters: {loading: 1.5, noise: 0.7}
  inputs:
    common: normal(mean=0, sd=1)
    x: normal(mean=0, sd=noise)
    y: normal(mean=0, sd=1)
  output: [common + x, loading * common + y]
data: {file: observed.csv, columns: [first, second]}
fit: [loading, noise]
estimator: {name: auto, samples: 1024}
seed: 1
