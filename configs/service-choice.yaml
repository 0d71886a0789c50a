# Step 2 of 2: how much faster must the server be, for 95% of customers to leave within 5 time units?
# Run configs/service-fit.yaml first. In the results, input_error is what its 250 customers leave unknown.
task: optimize
parameters_from: ../results/service-fit   # gives theta and service_sigma
model:
  parameters: {rate: 2}   # work done in one time unit; today it is 1
  inputs:
    work: lognormal(mu=theta, sigma=service_sigma)
    interarrival: lognormal(mu=1, sigma=1)
  initial: 0
  output: max(0, previous - interarrival) + work / rate
measure: {steady: output <= 5}
minimize: rate
subject_to:
  - mean(measure) >= 0.95
over:
  rate: {bounds: [1, 10]}
budget: 40000   # paths; the fit, and not the simulation, limits the precision
seed: 1
