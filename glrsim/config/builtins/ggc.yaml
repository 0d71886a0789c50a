task: sensitivity

model:
  description: G/G/c queue with gamma arrivals and lognormal service, as a generalized semi-Markov process
  kind: gsmp
  parameters: {arrival: 1.5, arrival_shape: 2, mean_service: 1, service_sigma: 0.5, servers: 2}
  states: {from: 0}   # customers present, without limit
  events:
    arrive:
      clock: gamma(shape=arrival_shape, rate=arrival_shape * arrival)
    depart:
      clock: lognormal(mu=log(mean_service) - service_sigma^2 / 2, sigma=service_sigma)
      copies: min(state, servers)   # one clock for each busy server
  transitions:
    - {event: arrive, to: state + 1}
    - {event: depart, to: state - 1}
  initial: 0

horizon: 20
measure: {integral: "max(state - servers, 0) / 20"}   # the mean number waiting
wrt: [arrival, mean_service, service_sigma]
estimator:
  - {name: lr, samples: 2e5}
  - {name: fd, samples: 5e4}

seed: 1
