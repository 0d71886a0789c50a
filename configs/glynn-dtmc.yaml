# Glynn (1989), Example 3.9: a discrete-time chain, up to a stopping time.
# The chance that a gambler with 3 units reaches 10 before ruin, and its slope in the chance of a win.
task: sensitivity

model:
  kind: dtmc
  parameters: {win: 0.45}
  states: {from: 0, to: 10}
  transitions:   # 0 and 10 have no moves, so they absorb
    - {to: state + 1, probability: win, when: 0 < state < 10}
    - {to: state - 1, probability: 1 - win, when: 0 < state < 10}
  initial: 3

until: state == 0 or state == 10
measure: {final: state == 10}
wrt: win

estimator:
  - {name: lr, samples: 1e6, baseline: false}   # the paper's (3.10)
  - {name: lr, samples: 1e6, baseline: true}
  - {name: fd, samples: 1e6, step: 0.01}
  - exact

seed: 1
