"""Sweeps: one notebook run for many settings, with the results stacked in one Dataset."""
