task: simulate
model:
  parameters: {level: 3}
  inputs:
    e: normal(mean=0, sd=0.6)
    x: normal(mean=0, sd=1)
  state:
    s: {initial: "normal(mean=0, sd=0.75)", next: 0.6 * s + e}
  output: level + s + x
data: {simulate: 5}
replications: 40
seed: 1
