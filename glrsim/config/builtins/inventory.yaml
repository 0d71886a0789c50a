task: sensitivity

model:
  description: Long-run cost of an (s, S) inventory with backorders
  parameters: {s: 10, S: 40, mean_demand: 10}
  inputs:
    demand: exponential(mean=mean_demand)
  let:
    orders: previous < s                      # delivered at once
    on_hand: if(orders, S, previous)
  initial: S
  output: on_hand - demand                    # the stock at the end of a period; below 0, the backlog

# Each order costs 30. A unit held costs 1 for a period, and a unit short 9.
measure:
  steady: 30 * orders + max(output, 0) + 9 * max(-output, 0)
wrt: [s, S]

seed: 1
