task: sensitivity

model:
  description: Loss of a CDO tranche under an Archimedean copula (Peng, Fu, Hu, L'Ecuyer and Tuffin, 5.2)
  name: cdo
  copula: clayton            # or amh, for Ali-Mikhail-Haq
  parameters: {theta: 0.5}
  maturity: 1
  tranche: [0, 0.3]          # shares of the portfolio's total loss

  # Each name has a loss and an exponential default rate. Give them in one of three ways:
  # portfolio: {names: 10, seed: 1}    # drawn uniformly from (0, 1); this is the default
  # portfolio: {file: names.csv}       # columns 'loss' and 'rate'
  # losses: [0.4, 0.2, 0.8]
  # rates: [0.8, 0.4, 0.6]

wrt: [theta]

# A list compares estimators, as in [auto, glr, lr, fd].
estimator: {name: auto, samples: 1e6}

seed: 1
