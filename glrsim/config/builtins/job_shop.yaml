task: sensitivity

model:
  kind: network
  description: A job shop with branches and rework, and the time that an order takes
  parameters: {orders: 1, rework: 0.1, welding: 0.5}
  arrivals:
    job: {rate: orders, to: saw}
  stations:
    saw: {service: "gamma(shape=3, mean=0.6)", next: {lathe: 0.5, press: 0.5}}
    lathe: {service: exponential(mean=1.2), next: weld}
    press: {service: "uniform(0.5, 1.5)", next: weld}
    weld: {service: "gamma(shape=2, mean=welding)", next: inspect}
    inspect: {service: 0.4, next: {weld: rework}}

measure: {customers: sojourn}
wrt: [orders]
seed: 1
