task: sensitivity

model:
  kind: network
  description: A day in an emergency department, and the time that minor cases spend there
  parameters: {minor_cases: 4, treatment: 0.5, scans: 0.3}   # in hours
  arrivals:
    major: {rate: 1, to: doctors}
    minor: {rate: minor_cases * (1 - 0.6 * cos(2 * pi * time / 24)), to: triage}
  stations:
    triage: {service: "gamma(shape=4, mean=0.1)", next: doctors}
    doctors:
      servers: if(time >= 8, 5, 3)
      service: {major: "lognormal(median=1, sigma=0.5)", minor: "gamma(shape=3, mean=treatment)"}
      priority: [major, minor]
      next: {imaging: scans}
    imaging: {service: "gamma(shape=5, mean=0.3)"}

horizon: 24
measure: {customers: sojourn, where: type == minor}
wrt: [minor_cases, treatment]
seed: 1
