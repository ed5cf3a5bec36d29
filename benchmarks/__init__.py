"""Measurements of speed and accuracy. They use the product's own code paths."""
