"""Random models, and an oracle for them. Only `trial.py` imports glrsim, and only its public names.

| to add | do |
|---|---|
| a function | give its value in `tree.FUNCTIONS`, and in `grammar.GUARDS` its domain if it has one |
| a law | add a row to `laws.LAWS` |
| a form of expression | add a method to `grammar.Grammar`, and list it in `Grammar.term` |
| a kind of model | add a function to `KINDS` in its family's module |
| a family | add a module with `KINDS` to `generator.FAMILIES` |
| another way to write a model | add a rule to `disguises.SYNONYMS` |
"""
