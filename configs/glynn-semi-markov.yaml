# Glynn (1989), Example 4.5: a semi-Markov process.
# A part runs for a Weibull time, and is then repaired or, with chance `scrap`, thrown away.
# Its mean life is (scale * Gamma(1 + 1 / shape) + (1 - scrap) * exp(mu + 1/8)) / scrap. That gives
#   mean 21.1240, and the derivatives: scale 3.5449, shape -0.1617, mu 3.3994, scrap -89.0285.
task: sensitivity

model:
  kind: semi_markov
  parameters: {scale: 5, shape: 2, mu: 0, scrap: 0.25}
  states: [running, repair, scrapped]
  holding:
    running: weibull(shape=shape, scale=scale)
    repair: lognormal(mu=mu, sigma=0.5)
  transitions:
    - {from: running, to: repair, probability: 1 - scrap}
    - {from: running, to: scrapped, probability: scrap}
    - {from: repair, to: running}
  initial: running

measure: {first_passage: state == scrapped}
wrt: [scale, shape, mu, scrap]

estimator:
  - {name: lr, samples: 1e6}
  - {name: fd, samples: 2e5}

seed: 1
