"""Turn the tables that studies come in into one row per person and period."""
