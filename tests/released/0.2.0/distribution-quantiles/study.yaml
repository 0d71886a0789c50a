task: distribution
model:
  parameters: {m: [1, 2]}
  inputs: {parts: exponential(mean=m)}
  output: sum(parts)
quantiles: [0.9]
shortfalls: [0.9]
wrt: [m]
estimator: {samples: 4096}
seed: 1
