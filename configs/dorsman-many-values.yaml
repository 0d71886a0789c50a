# Dorsman and Mandjes (2017): derivatives at many values of theta from one sample. LR draws at the model's
# own theta and reweights; IPA transforms the same numbers. The exact derivative is -18 / theta^4.
# The likelihood ratio has an infinite variance at or below half the rate of the sample, so draw at a low one.
task: sensitivity

model:
  parameters: {theta: 1.5}
  inputs:
    x: exponential(rate=theta)
  output: x ^ 3

at:
  theta: [1.5, 1.75, 2, 2.25, 2.5, 2.75, 3, 3.5, 4]

estimator:
  - {name: lr, samples: 1e6}
  - {name: ipa, samples: 1e6}

seed: 1
