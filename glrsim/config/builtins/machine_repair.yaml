task: sensitivity

model:
  description: Machines that fail and wait for a repair crew, as a continuous-time Markov chain
  kind: ctmc
  parameters: {failure: 0.1, repair: 0.5, machines: 6, crews: 2}
  states: {from: 0, to: machines}   # machines that are down
  transitions:
    - {to: state + 1, rate: (machines - state) * failure}
    - {to: state - 1, rate: "min(state, crews) * repair"}
  initial: 0

measure: {first_passage: state >= machines / 2}   # the time until half are down
wrt: [failure, repair]
estimator:
  - {name: lr, samples: 1e6}
  - exact

seed: 1
