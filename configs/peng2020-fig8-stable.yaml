# Peng et al. (2020), Figure 8: trajectories for the rating model, on one series.
# The paper's two lognormal laws are swapped here, which makes the queue stable (load 1/e).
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
  - {name: auto, sa: auto}

sa: {method: robbins_monro, gain: 1, iterations: 100}

seed: 1
