task: fit
model: mm1k
data: {file: observed.csv, column: customers, time: hour}
fit:
  arrival: {bounds: [0.05, 2]}
  service: {bounds: [0.05, 2]}
estimator: mle
seed: 1
