# Figure 2 of the GLR-U paper: conditioning, and then Sobol points, on 100 replicates of 2^13 points.
# The paper reports that the peak variance falls about 4 times, and then about 40 times. Its Sobol points
# skip and leap, and these do not. Divide the column 'variance' by 8192 for the variance of one replicate.
task: distribution

model:
  name: exponential_sum
  parameters: {theta: 1}

at: {from: 0.05, to: 10, step: 0.05}
wrt: [theta]
quantities: [density, cdf_derivative]

estimator:
  - {label: GLR, name: glr, pivot: mix, samples: 819200}
  - {label: CGLR, name: conditional, pivot: mix, samples: 819200}
  - {label: CGLR-Q, name: conditional, pivot: mix, samples: 819200, sampler: sobol, scrambles: 100}
  - {name: auto, samples: 819200, scrambles: 100}

seed: 1
