# An invented solar plant, with the generic values that its operator has on file.
format: 2
mva: 110
kv: 138
frequency: 60
terminal: {p: 75, q: 6, v: 1.01}  # at the point of connection, bus 3
collector:  # from the inverters outward, in pu of mva
  - {r: 0.006, x: 0.057}  # the inverters' transformers
  - {r: 0.009, x: 0.014, b: 0.018}  # the cables
  - {r: 0.003, x: 0.09}  # the main transformer
line: {r: 0.02, x: 0.16}
gen: {model: REGCA1, Tg: 0.02, Rrpwr: 10}
inv: {model: REECA1, Vdip: 0.7, Vup: 1.15, Kqv: 1.2, dbd1: -0.05, dbd2: 0.05, Imax: 1.2}
ppc: {model: REPCA1, RefFlag: 1, FFlag: 1, Kp: 1, Ki: 8, Kc: 0.03, Tfv: 0.15, Vfrz: 0.7,
      Kpg: 0.25, Kig: 1.2, Dup: 25, Ddn: 25}
