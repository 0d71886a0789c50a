task: optimize
model:
  parameters: {order: 50}
  inputs: {demand: exponential(mean=100)}
  output: 10 * min(order, demand) - 4 * order
maximize: mean(output)
over: {order: {bounds: [0, 500]}}
budget: 2e5
seed: 1
