task: fit

model:
  description: System times in a single-server queue with lognormal times (Peng et al. 2020, Section 4.2.2)
  parameters: {theta: 0, service_sigma: 1, arrival_mu: 1, arrival_sigma: 1}
  inputs:
    service: lognormal(mu=theta, sigma=service_sigma)
    interarrival: lognormal(mu=arrival_mu, sigma=arrival_sigma)
  initial: 0                                          # the queue starts empty
  output: max(0, previous - interarrival) + service   # Lindley's recursion

# To fit your own data: {file: my_data.csv, column: sojourn}. The path is relative to this file.
data: {simulate: 200}

fit:
  theta: {start: 0.5, bounds: [-1, 1]}   # both optional

# The defaults need no tuning. For the method of Peng et al. (2020), use instead:
# estimator: {name: glr, samples: 1e6, change_of_variables: true}
# sa: {method: robbins_monro, gain: 0.1, iterations: 100}

seed: 1
