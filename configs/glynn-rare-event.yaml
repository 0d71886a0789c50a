# Glynn (1989), equation (3.11): a rare event, under an importance law.
# The chance that a queue fills 20 places before it empties is about 6e-8, so plain lr sees nothing
# and says so. Swapping the chances of an arrival and a departure makes the event common.
task: sensitivity

model:
  kind: dtmc
  parameters: {up: 0.3}
  states: {from: 0, to: 20}
  transitions:
    - {to: state + 1, probability: up, when: 0 < state < 20}
    - {to: state - 1, probability: 1 - up, when: 0 < state < 20}
  initial: 1

until: state == 0 or state == 20
measure: {final: state == 20}
wrt: up

estimator:
  - {name: lr, samples: 1e5, label: lr}
  - {name: lr, samples: 1e5, importance: {up: 0.7}, label: lr with importance sampling}
  - exact

seed: 1
