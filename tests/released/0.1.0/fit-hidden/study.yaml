task: fit
model:
  parameters: {level: 0}
  inputs:
    e: normal(mean=0, sd=0.6)
    x: normal(mean=0, sd=1)
  state:
    s: {initial: "normal(mean=0, sd=0.75)", next: 0.6 * s + e}
  output: level + s + x
data: {file: observed.csv, column: z}
fit: [level]
estimator: {name: auto, particles: 1024}
seed: 1
