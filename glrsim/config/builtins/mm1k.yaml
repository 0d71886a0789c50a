task: sensitivity

model:
  description: M/M/1/K queue, as a continuous-time Markov chain
  kind: ctmc
  parameters: {arrival: 0.4, service: 0.7, capacity: 5}
  states: {from: 0, to: capacity}   # customers present
  transitions:
    - {to: state + 1, rate: arrival, when: state < capacity}
    - {to: state - 1, rate: service, when: state > 0}
  initial: 0

horizon: 10
measure: {integral: state / 10}   # the mean queue length; or {final: ...} or {first_passage: ...}
wrt: [arrival, service]
estimator:
  - {name: lr, samples: 1e6}
  - exact

# To fit the rates instead, write `task: fit` and replace the four keys above by:
# data: {file: my_data.csv, column: state, time: time}
# fit: [arrival, service]

seed: 1
