task: fit
model:
  parameters: {usual: 1, spread: 1}
  per_subject: {u: normal(sd=spread)}
  inputs: {visits: poisson(mean=usual * exp(u))}
  output: visits
data: {file: observed.csv, column: visits, subject: who}
fit: [usual, spread]
seed: 1
