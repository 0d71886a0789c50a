# Peng et al. (2020), Example 1: theta sin(X) breaks the paper's condition A.3, as the GLR weight is not
# integrable where cos(x) = 0. Summing over the roots works.
# To see the refusal: glrsim run configs/discrepancy-sine.yaml --set estimator=glr
task: distribution

model:
  parameters: {theta: 1}
  inputs:
    x: normal(mean=0, sd=1)
  output: theta * sin(x)

at: {from: -0.9, to: 0.9, step: 0.1}
quantities: [density]

estimator: conditional

seed: 1
