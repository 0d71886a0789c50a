task: fit

model:
  description: Returns whose variance follows GARCH(1, 1)
  parameters: {drift: 0.05, floor: 0.1, reaction: 0.15, memory: 0.75}
  inputs:
    z: normal(mean=0, sd=1)
  state:
    variance:   # the data decide it, so the likelihood is exact
      initial: floor / (1 - reaction - memory)   # its long-run mean
      next: floor + reaction * (previous - drift)^2 + memory * variance
  output: drift + sqrt(variance) * z

# To fit your own data: {file: returns.csv, column: return}.
data: {simulate: 2000}

fit:
  drift: {}
  floor: {bounds: [0, null]}
  reaction: {bounds: [0, 1]}
  memory: {bounds: [0, 1]}

seed: 1
