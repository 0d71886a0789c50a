task: fit
model:
  parameters: {drift: 1, noise: 1}
  inputs: {step: normal(sd=drift), error: normal(sd=noise)}
  state:
    level: {initial: "normal(0, 3)", next: level + step}
  output: level + error
data: {file: observed.csv, column: y}
fit: [drift, noise]
seed: 1
