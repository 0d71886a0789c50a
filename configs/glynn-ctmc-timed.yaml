# Glynn (1989), Example 4.6: a continuous-time chain whose rates change with time.
# The hours that callers wait in a day at a centre with a midday peak, and a third agent from 10 to 16.
task: sensitivity

model:
  kind: ctmc
  parameters: {calls: 1.2, swing: 0.6, service: 1}
  let:
    agents: 2 + (10 <= time < 16)
  states: {from: 0, to: 12}
  transitions:
    - {to: state + 1, rate: calls * (1 - swing * cos(2 * pi * time / 24)), when: state < 12}
    - {to: state - 1, rate: "service * min(state, agents)"}
  initial: 0

horizon: 24
measure: {integral: "max(state - agents, 0)"}
wrt: [calls, swing, service]

estimator:
  - {name: lr, samples: 2e5}
  - exact

seed: 1
