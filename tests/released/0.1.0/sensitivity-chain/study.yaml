task: sensitivity
model: mm1k
horizon: 10
measure: {integral: state / 10}
wrt: [arrival, service]
estimator: [{name: lr, samples: 5e4}, exact]
seed: 1
