"""Whole forward and backward passes over a lattice, as pure functions of a cut store on the device."""
