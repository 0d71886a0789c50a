task: fit

model:
  description: First-order autoregression (Peng et al. 2020, Section 4.2.1)
  parameters: {theta: 0.5}
  inputs:
    x: normal(mean=0, sd=1)
  initial: normal(mean=0, sd=1)   # random, so a fit conditions on the first row
  output: theta * previous + x

# To fit your own data: {file: my_data.csv, column: z}. The path is relative to this file.
data: {simulate: 1000}

fit:
  theta: {start: 0.3, bounds: [0.2, 0.8]}   # both optional

# The defaults need no tuning. For the method of Peng et al. (2020), use instead:
# estimator: {name: glr, samples: 1e5}
# sa: {method: robbins_monro, gain: 0.01, iterations: 100}

seed: 1
