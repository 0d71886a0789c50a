task: fit
model: iid_linear_gaussian
data: {simulate: 100}
fit: [theta]
estimator: [{name: auto, samples: 1024}, exact]
sweep: {model.parameters.theta: [1, 2]}
replications: 2
seed: 1
