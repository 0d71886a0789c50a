task: sensitivity
model:
  parameters: {theta: 1.5}
  inputs:
    x1: exponential(rate=1)
    x2: exponential(rate=1)
  output: x1 < theta * x2
wrt: [theta]
estimator: [{name: auto, samples: 2e4}, {name: glr, samples: 2e4}, {name: fd, step: 0.1, samples: 1e5}]
seed: 1
