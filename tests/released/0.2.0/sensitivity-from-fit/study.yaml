task: sensitivity
model:
  parameters: {shape: 1, scale: 5}
  inputs: {life: "weibull(shape=shape, scale=scale)"}
  output: min(life, 5)
parameters_from: fit
wrt: [scale]
estimator: {samples: 1e4}
seed: 1
