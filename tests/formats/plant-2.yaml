format: 2
mva: 50
kv: 11
frequency: 50
terminal: {p: 40, q: 10, v: 1.02}
line: {x: 0.2, r: 0.01}
gen: {model: GENSAL, H: 3.5, Xd: 1.1, Xq: 0.7}
avr: {model: SEXS, K: 120}
gov: {model: IEEEG3, sigma: 0.05}
