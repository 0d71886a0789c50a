task: sensitivity

model:
  description: Average run length of a two-sided CUSUM chart
  parameters: {shift: 0.75, slack: 0.5, alarm: 5}   # in standard deviations; shift 0 gives false alarms
  inputs:
    reading: normal(mean=shift, sd=1)
  state:
    sums:   # the upper and the lower one
      initial: [0, 0]
      next: max(0, sums + [reading, -reading] - slack)
  output: max(sums)

measure: {first_passage: output > alarm}
wrt: [shift, slack, alarm]

seed: 1
