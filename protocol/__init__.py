"""Bit pushing: questions, devices, the aggregator, the coordinator and the estimators."""
