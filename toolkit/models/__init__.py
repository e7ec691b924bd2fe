"""The Model protocol, Models from functions and differential equations, and their compiler."""
