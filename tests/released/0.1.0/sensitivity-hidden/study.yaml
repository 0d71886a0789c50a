task: sensitivity
model:
  parameters: {barrier: 2}
  inputs: {e: normal()}
  state:
    x: {initial: 0, next: x + e}
    hit: {initial: 0, next: hit or x + e > barrier}
  output: hit
horizon: 4
measure: {final: output}
estimator: {name: auto, samples: 5e4}
seed: 1
