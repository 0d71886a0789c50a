# Dorsman and Mandjes (2017): max(X1, theta X2) has a kink and no jump, so IPA works: D = X2 1{X1 < theta X2}.
# The mean is 1 + theta - theta / (1 + theta) = 1.9, and its derivative 1 - 1 / (1 + theta)^2 = 0.84.
task: sensitivity

model:
  parameters: {theta: 1.5}
  inputs:
    x1: exponential(rate=1)
    x2: exponential(rate=1)
  output: max(x1, theta * x2)

wrt: theta

estimator:
  - {name: ipa, samples: 1e6}
  - {name: fd, label: "fd, common", samples: 1e6}
  - {name: fd, label: "fd, independent", numbers: independent, samples: 1e6}

seed: 1
