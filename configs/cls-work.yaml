# The grid paper's Proposition 3: distance to the exact minimiser, and total work, against n.
# The paper's schedule, with delta = 0.1 and k = 6, takes n^3.2 runs at each point of its last grid, so n
# must be small. At such n it has one point each way, and may end far from the minimiser that cls finds.
# For cls_grid, `samples` counts the simulated paths, and `mc_error` estimates that distance.
task: fit

model: mm1k
data: {simulate: 20, seed: 1}   # one path, so that every estimator has the same minimiser

fit:
  arrival: {bounds: [0.05, 2]}
  service: {bounds: [0.05, 2]}

estimator:
  - {name: cls, function: state}
  - {name: cls_grid, function: state, schedule: paper, delta: 0.1, iterations: 6, label: paper's grids}
  - {name: cls_grid, function: state, label: practical grids}

sweep: {data.simulate: [20, 40, 80]}
seed: 1
