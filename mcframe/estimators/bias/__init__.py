"""Estimators that measure or cut the bias of time steps."""
