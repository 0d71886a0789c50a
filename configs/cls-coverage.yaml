# The grid paper's Theorems 1 and 2: the central limit theorem of conditional least squares.
# An M/M/1/K queue is seen at whole times. In summary.csv, `sd` is the spread of the estimates and
# `coverage` the share of the 95% intervals, from H^-1 C H^-1, that hold the truth. mle shows what least
# squares gives up.
task: fit

model: mm1k
data: {simulate: 1000}   # a fresh path for each replication, shared by the estimators

fit:
  arrival: {bounds: [0.05, 2]}
  service: {bounds: [0.05, 2]}

estimator:
  - {name: cls, function: state}
  - {name: cls_grid, function: state, samples: 128, iterations: 5}
  - mle

sweep: {data.simulate: [250, 1000, 4000]}
replications: 100
seed: 1
