"""What a user can describe: a process in the expression language, a chain, or a credit portfolio."""
