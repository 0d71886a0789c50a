# Do the intervals of a steady state keep their level? The system time in an M/M/1 queue.
# Its mean is 1 / (service - arrival), and its derivatives are plus and minus the square of that.
#   python scripts/steady_coverage.py   runs this, and counts the 95% intervals that hold those values
task: sensitivity
model:
  parameters: {arrival: 0.5, service: 1}
  inputs:
    gap: exponential(rate=arrival)
    work: exponential(rate=service)
  initial: 0
  output: max(0, previous - gap) + work
measure: {steady: output}
estimator: {samples: 100000}
sweep:
  model.parameters.arrival: [0.5, 0.9]
replications: 500
seed: 1
