task: simulate
model: lognormal_queue
data: {simulate: 4}
replications: 100
seed: 1
