"""Royston and Parmar's model: a transformation of survival is a spline in log time."""
