task: distribution

model:
  description: Weighted sum of two exponentials (Peng, Fu, Hu, L'Ecuyer and Tuffin, 5.1)
  parameters: {theta: 1}
  inputs:
    u1: uniform(low=0, high=1)
    u2: uniform(low=0, high=1)
  output: -theta * log(u1) - log(u2)

at: {from: 0.1, to: 8, step: 0.1}   # or a list of points
quantiles: [0.5, 0.95]              # optional
wrt: [theta]                        # optional: adds the derivatives in these parameters

# The default needs no tuning. For the paper's estimator, use instead:
# estimator: {name: glr, pivot: mix, samples: 1e6}

seed: 1
