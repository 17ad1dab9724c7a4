"""Least squares between columns of the series and measured curves."""
