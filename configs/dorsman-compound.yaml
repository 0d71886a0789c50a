# Dorsman and Mandjes (2017): the tail of a compound Poisson sum. The score is N / lambda - 1 for the count,
# and the sum of the sizes' scores for theta. The exact derivatives are 0.11313 and -0.40881.
task: sensitivity

model:
  parameters: {lambda: 3, theta: 1}
  inputs:
    total: compound(count=poisson(mean=lambda), size=exponential(rate=theta))
  output: total > 5

wrt: [lambda, theta]

estimator:
  - {name: lr, label: lr, samples: 1e6}
  - {name: lr, label: "lr, baseline", baseline: true, samples: 1e6}
  - {name: fd, samples: 1e6}
  - {name: auto, samples: 1e6}

seed: 1
