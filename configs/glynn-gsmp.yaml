# Glynn (1989), Example 4.7: a generalized semi-Markov process.
# An M/G/infinity queue, in which each customer's Weibull clock runs on while others come and go.
# With shape 2, the mean number present at time t is arrival * scale * sqrt(pi) / 2 * erf(t / scale):
#   mean 3.4248, and the derivatives: arrival 1.7124, scale 1.3962.
task: sensitivity

model:
  kind: gsmp
  parameters: {arrival: 2, scale: 2}
  states: {from: 0}
  events:
    arrive: {clock: exponential(rate=arrival)}
    depart: {clock: "weibull(shape=2, scale=scale)", copies: state}
  transitions:
    - {event: arrive, to: state + 1}
    - {event: depart, to: state - 1}
  initial: 0

horizon: 3
measure: {final: state}
wrt: [arrival, scale]

estimator:
  - {name: lr, samples: 1e6}
  - {name: fd, samples: 2e5}

seed: 1
