task: fit
model: lognormal_queue
data: {file: observed.csv, column: sojourn}
fit: [theta]
estimator: {name: auto, samples: 1024}
seed: 1
