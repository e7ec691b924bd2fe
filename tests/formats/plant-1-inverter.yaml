format: 1
mva: 60
kv: 69
frequency: 60
terminal: {p: 40, q: 5, v: 1.01}
collector: [{r: 0.01, x: 0.12}]
line: {x: 0.15}
gen: {model: REGCA1}
inv: {model: REECA1, Kqv: 2}
ppc: {model: REPCA1, Kc: 0.05}
