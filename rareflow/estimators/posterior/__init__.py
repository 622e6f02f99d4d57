"""Finds a proposal near the posterior of measurements that are not linear, and a ceiling for its weights."""
