"""Matrix equations and discretisation."""
