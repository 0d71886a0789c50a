# Estimates a queue's service times from the customers' times in the system alone.
# queue.csv holds 250 customers, simulated from this model with theta = 0.2.
task: fit
model: lognormal_queue
data: {file: queue.csv, column: sojourn}
fit:
  theta: {start: 0.5, bounds: [-1, 1]}   # the mean log service time
seed: 1
