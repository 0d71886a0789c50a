"""Models whose state the data determine, such as GARCH and ARMA."""
