task: sensitivity
model:
  name: cdo
  copula: clayton
  parameters: {theta: 0.5}
  portfolio: {file: names.csv}
  maturity: 1
  tranche: [0, 0.3]
estimator: {name: auto, samples: 1e5}
seed: 1
