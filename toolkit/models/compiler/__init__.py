"""Compile Python equations to machine code that runs several parameter sets in SIMD lanes.

| module | job |
| --- | --- |
| `expression` | `Expr`, a number that records its arithmetic as a graph |
| `program` | `Program`, which groups expressions into functions on one workspace of slots |
| `codegen` | writes a program's functions as LLVM IR |
| `native` | compiles the IR with llvmlite, and caches the machine code on disk |
| `fixed_step` | the numba time loops that call a compiled step function |
"""
