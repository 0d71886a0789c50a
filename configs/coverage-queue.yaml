# Do intervals and tests keep their level? System times in the lognormal queue.
# The sweep fits each data set twice: with one parameter held at its true value, and with it free.
#   glrsim run configs/coverage-queue.yaml   gives the 95% intervals' `coverage`
#   glrsim compare results/coverage-queue   gives the share of true nulls that the 5% test rejects
task: fit
model: lognormal_queue
data: {simulate: 200}
sweep:
  fit: [[theta], [theta, service_sigma]]
replications: 400
seed: 1
