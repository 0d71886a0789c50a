task: simulate
model:
  parameters: {loading: 1.5}
  inputs:
    common: normal(mean=3, sd=1)
    x: normal(mean=0, sd=0.7)
  output: [common + x, loading * common]
data: {simulate: 10}
replications: 30
seed: 1
