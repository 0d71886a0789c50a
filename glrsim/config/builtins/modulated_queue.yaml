# Draws series into data.csv. To fit another model to such data, write in that fit's config:
#   data: {simulate: 100, model: modulated_queue}
task: simulate

model:
  description: The lognormal queue with Markov-modulated arrivals (Peng et al. 2020, Example 3)
  parameters: {theta: 0, service_sigma: 1, eta: 0.4, busy_mu: 0, quiet_mu: 2, arrival_sigma: 1}
  inputs:
    service: lognormal(mu=theta, sigma=service_sigma)
    interarrival: lognormal(mu=if(quiet, quiet_mu, busy_mu), sigma=arrival_sigma)
    coin: uniform(low=0, high=1)
  state:
    quiet:   # the regime: 0 or 1, switching with probability eta before each arrival
      initial: 0
      next: if(coin < eta, 1 - quiet, quiet)
  initial: 0
  output: max(0, previous - interarrival) + service

data: {simulate: 10}
replications: 1000
seed: 1
