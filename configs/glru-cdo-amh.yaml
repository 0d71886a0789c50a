# The appendix of the GLR-U paper: the CDO of its Table 1 under the Ali-Mikhail-Haq copula.
# The exact mean is 1.536153 and the exact derivative -0.291833.
task: sensitivity

model:
  name: cdo
  copula: amh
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
