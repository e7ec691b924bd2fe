"""The paper's method, in the paper's order.

noise.py         z = y + ε, and σn from the SNR
perturbation.py  Δ = α·p, the difference curve, and the rule σd ≥ C·σn
squares.py       the sum of squared errors, SSE
score.py         the numerical score, the nFIM and the nCRLB
information.py   the classical Fisher matrix, to set beside it
volume.py        the volume Ve of the confidence ellipsoid, and the ranking by it
algorithm.py     Algorithm 1
"""
