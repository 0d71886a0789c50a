task: fit
model:
  parameters: {shape: 1, scale: 5}
  inputs: {life: "weibull(shape=shape, scale=scale)"}
  output: life
data: {file: observed.csv, column: days, rounded: {up: 1}, censored: {right: ended == 0}}
fit: [shape, scale]
intervals: profile
seed: 1
