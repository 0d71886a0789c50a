task: fit

model:
  description: Ratings that depend on unobserved system times in a queue (Peng et al. 2020, Section 4.3)
  # The paper prints arrival_mu: 0 and service_mu: 1, an overloaded queue in which theta is barely identified.
  parameters: {theta: 3, c1: 0.5, c2: 1, arrival_mu: 1, service_mu: 0}
  inputs:
    interarrival: lognormal(mu=arrival_mu, sigma=1)
    service: lognormal(mu=service_mu, sigma=1)
    mood: normal(mean=0, sd=1)
  state:
    sojourn:
      initial: 0                                        # the queue starts empty
      next: max(0, sojourn - interarrival) + service    # Lindley's recursion
  # Customers expect to stay for theta, and mind a longer stay more than they enjoy a shorter one.
  output: c1 * max(theta - sojourn, 0) + c2 * min(theta - sojourn, 0) + mood

# To fit your own data: {file: my_data.csv, column: rating}. Empty cells are missing observations.
data: {simulate: 300}

fit:
  theta: {start: 2.5, bounds: [2, 4]}   # both optional

# The defaults need no tuning. For the method of Peng et al. (2020), use instead:
# estimator: {name: glr, samples: 1e5, particles: 1e4}
# sa: {method: robbins_monro, gain: 1, iterations: 100}

seed: 1
