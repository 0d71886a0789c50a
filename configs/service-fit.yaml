# Step 1 of 2: learn a queue's service times from its customers' times in the system.
#   glrsim run configs/service-fit.yaml
#   glrsim run configs/service-choice.yaml
task: fit
model: lognormal_queue
data: {file: queue.csv, column: sojourn}
fit:
  theta: {start: 0.5, bounds: [-1, 1]}   # the mean log service time
  service_sigma: {}
seed: 1
