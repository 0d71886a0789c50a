"""Expressions: their syntax, their switches, their derivatives and their bounds."""
