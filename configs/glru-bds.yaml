# The appendix of the GLR-U paper: a basket default swap under both copulas. The main text gives no terms for
# it, so this is the protection leg of a second-to-default swap on the portfolio of Table 1.
# The exact mean and derivative are 0.502884 and -0.111217 (clayton), and 0.521868 and -0.141386 (amh).
task: sensitivity

model:
  name: bds
  kth: 2
  leg: protection
  interest: 0.1
  parameters: {theta: 0.5}
  portfolio: {names: 10, seed: 1}
  maturity: 1

wrt: [theta]

# own_frailty is the authors' finite difference: its two runs share every number but the frailty's.
estimator:
  - {label: GLR, name: glr, samples: 1e6}
  - {label: FDC(0.1), name: fd, scheme: forward, step: 0.1, numbers: own_frailty, samples: 1e6}
  - {label: FDC(0.01), name: fd, scheme: forward, step: 0.01, numbers: own_frailty, samples: 1e6}
  - {label: FD(0.01) all shared, name: fd, scheme: forward, step: 0.01, samples: 1e6}
  - {name: lr, baseline: true, samples: 1e6}
  - {name: auto, samples: 1e6}

sweep: {model.copula: [clayton, amh], estimator.samples: [1e4, 1e5]}
replications: 100
seed: 1
