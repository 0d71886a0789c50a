# The rating model with a gain that suits our c1 and c2. This run is not in Peng et al. (2020).
# The estimate's variance is about 0.01, so their gain of 1 throws the first 40 iterates from bound to bound.
task: fit

model:
  name: hmm_rating
  parameters: {theta: 3, c1: 0.5, c2: 1, arrival_mu: 1, service_mu: 0}   # the paper gives no c1 or c2

data: {simulate: 1000, seed: 1}

fit:
  theta: {start: 2.5, bounds: [2, 4]}

# `samples` is the paper's M = N. It gives no particle count and no number of iterations.
estimator:
  - {name: glr, samples: 1e4, particles: 1e4, label: "GSMLE(10,000)"}
  - {name: glr, samples: 1e5, particles: 1e4, label: "GSMLE(100,000)"}
  - {name: conditional, particles: 1e4, label: GSMLE(infinity)}   # the exact kernel
  - {name: glr, samples: 1e5, particles: 1e4, upper_tail: true, label: upper tail (1e5)}
  - {name: auto, sa: auto}

sa: {method: robbins_monro, gain: 0.02, iterations: 100}

seed: 1
