"""Stages with integer variables: their decisions, and their lanes as MILPs."""
