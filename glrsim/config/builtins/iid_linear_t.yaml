task: fit

model:
  description: A normal plus theta times a heavy-tailed Student's t (Peng et al. 2020, Section 4.1)
  parameters: {theta: 1, df: 2}
  inputs:
    x1: normal(mean=0, sd=1)
    x2: student_t(df=df)
  output: x1 + theta * x2

# To fit your own data: {file: my_data.csv, column: z}. The path is relative to this file.
data: {simulate: 1000}

fit:
  theta: {start: 0.8, bounds: [0.5, 2]}   # both optional

# The defaults need no tuning. For the method of Peng et al. (2020), use instead:
# estimator: {name: glr, samples: 1e7}
# sa: {method: robbins_monro, gain: 0.01, iterations: 100}

seed: 1
