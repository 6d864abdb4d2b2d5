"""Campaigns: many scenarios, on local processes or on Dask, into one table that can be resumed."""
