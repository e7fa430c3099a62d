"""Formulas: parsed once into a graph that fitting and simulation both evaluate.

Nothing here is public. `_compiler` builds the graph of `_nodes`, `_evaluator` computes it on a
whole table, and `_stepper` computes it one simulated period at a time.
"""
