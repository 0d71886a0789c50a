# Glynn (1989), Example 4.4: a continuous-time chain.
# The chance that an M/M/1/K queue holds three or more at the horizon. The score's variance grows with the
# horizon, and the baseline takes part of it away.
task: sensitivity

model: mm1k

horizon: 10
measure: {final: state >= 3}
wrt: [arrival, service]

estimator:
  - {name: lr, samples: 5e5, baseline: false}   # the paper's (4.3)
  - {name: lr, samples: 5e5, baseline: true}
  - {name: fd, samples: 5e5}
  - exact

sweep: {horizon: [5, 20]}
seed: 1
