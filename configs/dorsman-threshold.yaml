# Dorsman and Mandjes (2017): P(X1 < theta X2), where IPA fails. Every path has derivative 0, while the
# probability theta / (1 + theta) has derivative 1 / (1 + theta)^2 = 0.16.
# To see the refusal: glrsim run configs/dorsman-threshold.yaml --set estimator=ipa
task: sensitivity

model:
  parameters: {theta: 1.5}
  inputs:
    x1: exponential(rate=1)
    x2: exponential(rate=1)
  output: x1 < theta * x2

wrt: theta

estimator:
  - {name: fd, samples: 1e6}
  - {name: glr, samples: 1e6}
  - {name: conditional, label: conditional, samples: 1e6}
  - {name: conditional, label: "conditional, Sobol", sampler: sobol, samples: 1e6}

seed: 1
