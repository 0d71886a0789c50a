task: sensitivity

model:
  description: Time to finish a project, and how much each activity's mean adds to it
  parameters:
    # design, order parts, write software, assemble, write the manual, test
    days: [10, 14, 20, 8, 12, 6]
  inputs:
    takes: gamma(shape=4, scale=days / 4)   # one input for each activity
  let:
    assembled: takes[1] + takes[2] + takes[4]
    programmed: takes[1] + takes[3]
    tested: max(assembled, programmed) + takes[6]
  output: max(tested, programmed + takes[5])

# For the chance of missing a deadline instead: measure: {mean: output > 50}
wrt: [days]

seed: 1
