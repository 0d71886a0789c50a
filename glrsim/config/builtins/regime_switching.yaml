task: fit

model:
  description: Growth that switches between a hidden boom and a hidden slump
  parameters:
    growth: [1, -0.5]   # in regime 1 and in regime 2
    stay: [0.95, 0.8]   # the chance that each regime lasts another step
    sd: 0.6
  inputs:
    stays: bernoulli(p=stay[regime])
    shock: normal(mean=0, sd=sd)
  state:
    regime: {initial: 1, next: "if(stays, regime, 3 - regime)"}
  output: growth[regime] + shock

# To fit your own data: {file: growth.csv, column: growth}.
data: {simulate: 400}

fit:
  growth: {}
  stay: {bounds: [0, 1]}   # for both elements
  sd: {}

seed: 1
