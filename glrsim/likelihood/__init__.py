"""One folder for each way to a likelihood. `methods.py` lists them."""
