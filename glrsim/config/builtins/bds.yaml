task: sensitivity

model:
  description: k-th-to-default basket swap under an Archimedean copula (Peng, Fu, Hu, L'Ecuyer and Tuffin, 4.2)
  name: bds
  copula: clayton            # or amh, for Ali-Mikhail-Haq
  parameters: {theta: 0.5}
  maturity: 1
  kth: 1                     # the default that triggers the payment
  leg: protection            # or premium; or net, which is protection less premium
  interest: 0.1              # continuously compounded
  premiums: 0.1              # due each quarter; or a list
  # premium_dates: [0.5, 1]

  # Each name has a loss and an exponential default rate. Give them in one of three ways:
  # portfolio: {names: 10, seed: 1}    # drawn uniformly from (0, 1); this is the default
  # portfolio: {file: names.csv}       # columns 'loss' and 'rate'
  # losses: [0.4, 0.2, 0.8]
  # rates: [0.8, 0.4, 0.6]

wrt: [theta]

# A list compares estimators, as in [auto, glr, lr, fd].
estimator: {name: auto, samples: 1e6}

seed: 1
