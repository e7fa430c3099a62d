"""Simulation studies of bias, standard errors and coverage."""
