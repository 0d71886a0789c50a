# Do intervals and tests keep their level? System times in the lognormal queue.
# The sweep fits each data set twice: with one parameter held at its true value, and with it free.
#   glrsim run configs/coverage-queue.yaml   gives the 95% intervals' `coverage`
#   glrsim compare results/coverage-queue   gives the share of true nulls that the 5% test rejects
task: fit
model: lognormal_queue
data: {simulate: 200}
sweep:
  fit:
    - {theta: {bounds: [-2, 2]}}
    - {theta: {bounds: [-2, 2]}, service_sigma: {bounds: [0.2, 4]}}
replications: 500
seed: 1
