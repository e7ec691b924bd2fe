format: 1
case:
  mva: 160
  kv: 15.75
  frequency: 50
  swing: torque
  gen: {model: GENROU, H: 3.6, Xd: 2.1, Xq: 1.85, Xdp: 0.28, Xqp: 0.48, Xdpp: 0.2, Xl: 0.14,
        Td0p: 6.4, Td0pp: 0.035, Tq0p: 0.8, Tq0pp: 0.07, S10: 0.08, S12: 0.3}
  avr: {model: SEXS, K: 80, Ta: 1.3, Tb: 8, Te: 0.04, Emin: -4, Emax: 5.5}
  pss: {model: IEEEST}
parameters: [G1.avr.K]
tolerance: 0.04
starts: 2
diagnose: false
tests:
  - name: open
    recording: data/staged/open_circuit.csv
    offline: true
    terminal: {v: 1.0}
    without: [pss]
    events: [{type: ReferenceStep, machine: G1, size: 0.02}]
    channels: {G1.v: V, G1.ifd: If}
    gains: [G1.ifd]
  - name: dip
    use: check
    recording: data/staged/dip.csv
    play_in: {machine: G1, v: V, angle: Angle}
    channels: {G1.p: P, G1.q: Q}
    delays: [G1.q]
    units: 1
