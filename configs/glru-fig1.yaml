# Figure 1 of the GLR-U paper: the density of -theta log(U1) - log(U2) and the cdf's derivative in theta.
# The paper reports that the peak variance of fd with step 0.01 is about 200 times the mix's, and 10 times
# that of step 0.1. Exactly, the density is z exp(-z) and the derivative is -z^2 exp(-z) / 2.
task: distribution

model:
  name: exponential_sum
  parameters: {theta: 1}

at: {from: 0.01, to: 10, step: 0.01}
wrt: [theta]
quantities: [density, cdf_derivative]

estimator:
  - {label: GLR-1, name: glr, pivot: u1, samples: 1e6}
  - {label: GLR-2, name: glr, pivot: u2, samples: 1e6}
  - {label: GLR-Opt, name: glr, pivot: mix, samples: 1e6}
  - {label: FDC(0.1), name: fd, scheme: forward, step: 0.1, samples: 1e6}
  - {label: FDC(0.01), name: fd, scheme: forward, step: 0.01, samples: 1e6}
  - auto

seed: 1
