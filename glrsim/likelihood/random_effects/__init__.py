"""Random effects: each subject's rows are independent given a few values, which are integrated out."""
