# An invented steam unit, with the out-of-date values that its operator has on file.
format: 2
mva: 160
kv: 15.75
frequency: 50
swing: torque
terminal: {p: 120, q: 25, v: 1.02}
line: {x: 0.25}
gen: {model: GENROU, H: 4.5, D: 0, Xd: 2.1, Xq: 1.85, Xdp: 0.28, Xqp: 0.48, Xdpp: 0.2, Xl: 0.14,
      Td0p: 8, Td0pp: 0.035, Tq0p: 0.8, Tq0pp: 0.07, S10: 0.08, S12: 0.3}
avr: {model: SEXS, K: 80, Ta: 1, Tb: 8, Te: 0.04, Emin: -4, Emax: 5.5}
gov: {model: TGOV1, R: 0.06, T1: 0.3, T2: 1.8, T3: 8, Vmax: 1.05, Vmin: 0}
pss: {model: IEEEST, T1: 0.18, T2: 0.03, T3: 0.18, T4: 0.03, T5: 4, T6: 4, Ks: 4}
