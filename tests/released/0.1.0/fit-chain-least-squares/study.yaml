task: fit
model: mm1k
data: {file: observed.csv, column: customers, time: hour}
fit:
  arrival: {bounds: [0.05, 2]}
  service: {bounds: [0.05, 2]}
estimator: [cls, {name: cls_grid, samples: 128, iterations: 3}]
seed: 1
