task: simulate
model: mm1k
data: {simulate: 10}
replications: 60
seed: 1
