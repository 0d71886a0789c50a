# Dorsman and Mandjes (2017): E[X^p] for X ~ exponential(theta), by every method.
# The mean is p! / theta^p = 0.75, and its derivative -p p! / theta^(p + 1) = -1.125.
task: sensitivity

model:
  parameters: {theta: 2}
  inputs:
    x: exponential(rate=theta)
  output: x ^ 3

wrt: theta

estimator:
  # Per sample, independent numbers have a variance of about 2 Var(X^p) / step^2. With common ones it stays
  # near that of IPA, however small the step.
  - {name: fd, label: "fd, independent", numbers: independent, step: 0.1, samples: 1e6}
  - {name: fd, label: "fd, common", step: 0.1, samples: 1e6}
  - {name: ipa, samples: 1e6}
  - {name: lr, samples: 1e6}
  - {name: lr, label: "lr, baseline", baseline: true, samples: 1e6}

seed: 1
