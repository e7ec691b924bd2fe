"""Machines and controllers. A device is one class: its parameters, equations and dyr record."""
