task: fit
model: iid_linear_gaussian
data: {file: observed.csv, column: z}
fit:
  theta: {start: 0.8, bounds: [0.2, 3]}
estimator: [{name: auto, samples: 2048}, exact]
seed: 1
