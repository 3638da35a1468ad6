"""Cuts for stages with integer variables, after Zou, Ahmed and Sun (2019)."""
