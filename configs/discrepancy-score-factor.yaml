# Peng et al. (2020), the recursion before Theorem 2: its first term lacks the factor Psi_j.
# For X ~ normal(theta, 1) at theta = 0, the density's derivative at 0.5 is 0.176. The printed form gives 0.339.
task: distribution

model:
  parameters: {theta: 0}
  inputs:
    x: normal(mean=theta, sd=1)
  output: x

at: [0.5]
wrt: [theta]
quantities: [density, density_derivative]

estimator: {name: glr, samples: 1e6}

seed: 1
