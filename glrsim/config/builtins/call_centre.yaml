task: sensitivity

model:
  kind: network
  description: A call centre whose callers may hang up, and the share answered within 20 seconds
  parameters: {calls: 4, handling: 3, patience: 2, staff: 14}   # in minutes
  arrivals:
    caller: {rate: calls, to: agents}
  stations:
    agents:
      servers: staff
      service: gamma(shape=2, mean=handling)
      patience: exponential(mean=patience)

measure: {customers: wait <= 1 / 3 and not abandoned}
wrt: [calls, handling]
seed: 1
