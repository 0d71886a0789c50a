task: simulate
model:
  parameters: {theta: 1}
  inputs:
    x: normal(mean=0, sd=1)
  output: theta + x
data: {simulate: 2}
sweep: {model.parameters.theta: [1, 2.5]}
replications: 2
seed: 1
