# Table 1 of the GLR-U paper: the 0-30% tranche of a 10-name CDO under the Clayton copula, in 100 experiments.
# The paper reports -0.181 by GLR, for a random portfolio that it does not publish. For the one drawn here,
# the exact mean is 1.495349 and the exact derivative -0.267792.
task: sensitivity

model:
  name: cdo
  copula: clayton
  tranche: [0, 0.3]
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

sweep: {estimator.samples: [1e4, 1e5, 1e6]}
replications: 100
seed: 1
