task: fit

model:
  description: An SIR epidemic in a town, of which a share of the ill is counted each day
  parameters: {contact: 0.9, recovery: 0.3, counted: 0.4}   # rates are per day
  substeps: 2
  let: {people: 400, dt: 1 / 2}
  inputs:   # the first two are drawn in every substep, the last once a day
    infections: binomial(n=susceptible, p=1 - exp(-contact * ill / people * dt))
    recoveries: binomial(n=ill, p=1 - exp(-recovery * dt))
    cases: poisson(mean=counted * ill + 0.1)   # 0.1: other illnesses that look alike
  state:
    susceptible: {initial: people - 5, next: susceptible - infections}
    ill: {initial: 5, next: ill + infections - recoveries}
  output: cases

# To fit your own data: {file: outbreak.csv, column: cases}.
data: {simulate: 25}

fit: [contact, recovery]
seed: 1
