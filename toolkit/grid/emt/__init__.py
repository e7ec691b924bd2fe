"""The EMT engine: instantaneous three-phase values, by nodal equations and the trapezoidal rule.

`circuit` lists the components of a scenario. `kernel` compiles one time step of the network and the
machines, `engine` takes the steps and operates the breakers, and `meters` computes the signals.
"""
