task: sensitivity

model:
  description: Two stations in series with finite buffers, as a generalized semi-Markov process
  kind: gsmp
  parameters: {arrival: 0.8, scale1: 1, scale2: 0.9, shape: 2, buffer1: 5, buffer2: 3}
  states:   # jobs at each station
    first: {from: 0, to: buffer1}
    second: {from: 0, to: buffer2}
  events:
    arrive:
      clock: exponential(rate=arrival)
    finish1:
      clock: weibull(shape=shape, scale=scale1)
      when: first > 0 and second < buffer2   # no job starts while the next buffer is full
    finish2:
      clock: weibull(shape=shape, scale=scale2)
      when: second > 0
  transitions:
    - {event: arrive, to: {first: first + 1}, when: first < buffer1}   # otherwise the job is lost
    - {event: finish1, to: {first: first - 1, second: second + 1}}
    - {event: finish2, to: {second: second - 1}}
  initial: {first: 0, second: 0}

horizon: 20
measure: {integral: (first + second) / 20}   # the mean work in progress
wrt: [arrival, scale1, scale2]
estimator: {name: lr, samples: 2e5}

seed: 1
