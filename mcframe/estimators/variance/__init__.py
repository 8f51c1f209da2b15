"""Estimators that cut the sampling error."""
