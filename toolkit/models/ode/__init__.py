"""`OdeModel`: differential and algebraic equations, integrated in compiled code.

| module | job |
| --- | --- |
| `model` | the public class: traces the user's functions, and checks what they return |
| `solver` | selects a method for each run, and explains a failure |
| `stepping` | the numba loop: accepts steps, locates events, and fills in the samples |
| `workspace` | the memory that the loop shares with the compiled functions |
| `kernel` | the compiled functions that every method has, among them the search for switches |
| `taylor`, `rosenbrock` | one step of the explicit method, and of the stiff method |
| `tape` | the traced equations as a list of operations, with their derivatives |
| `intervals`, `sparse_lu` | interval arithmetic and LU factorization, on expressions |
"""
