task: sensitivity
model:
  parameters: {arrival: 0.5}
  inputs: {gap: exponential(rate=arrival), work: exponential(rate=1)}
  initial: 0
  output: max(0, previous - gap) + work
measure: {steady: output}
estimator: {samples: 1e5}
seed: 1
