"""Portfolios whose default times follow an Archimedean copula, and the contracts written on them."""
