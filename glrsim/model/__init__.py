"""The model language: expressions, input laws, and the code generated from them."""
