# Glynn (1989), Example 3.12: a discrete-time chain whose probabilities change with time.
# The cost of an ageing machine over 24 periods. The price of a repair is in the measure alone, so its
# derivative is the paper's X' term, and the chance of starting worn is in the initial law.
task: sensitivity

model:
  kind: dtmc
  parameters: {ageing: 0.02, price: 5, used: 0.2}
  let:
    wear: 1 - 0.95 * exp(-ageing * time)
  states: [good, worn, failed]
  transitions:
    - {from: good, to: worn, probability: wear}
    - {from: worn, to: failed, probability: wear}
    - {from: [good, worn], to: state, probability: 1 - wear}
    - {from: failed, to: good}
  initial: {good: 1 - used, worn: used}

horizon: 24
measure: {integral: (state == worn) + price * (state == failed)}
wrt: [ageing, price, used]

estimator:
  - {name: lr, samples: 5e5}
  - exact

seed: 1
