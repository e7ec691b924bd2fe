# A voltage-reference step on a hydro unit at Mostar, for calibrate_plant. The recording is not
# shipped: it is Examples/Mostar in ALSETLab's RaPId, as a CSV of time, P, Q, EFD and ETERM.
#   nfim run calibrate_plant -f mostar -p recording PATH/reference.csv
format: 1
title: "Mostar hydro unit: a field test of the voltage regulator"
recording: reference.csv
case:
  mva: 30
  kv: 10.5
  frequency: 50
  terminal: {p: 5.1816, q: 2.212, v: 0.97053}  # the first sample
  line: {x: 0.1169}
  swing: torque
  gen:  # the published values
    {model: GENSAL, Td0p: 3.77, Td0pp: 0.0552, Tq0pp: 0.0823, H: 2.137, D: 0,
     Xd: 1.183, Xq: 0.62, Xdp: 0.371, Xdpp: 0.215, Xl: 0.1, S10: 0.1, S12: 0.4}
  avr:  # the values in RaPId's model; its limits are not published, and are not reached
    {model: ST5B, Tc1: 1.071, Tb1: 10.76, Tc2: 3.414, Tb2: 1.701, Kr: 358.6, T1: 0.00436,
     Vrmax: 10, Vrmin: -10}
events:
  - {type: ReferenceStep, machine: G1, size: 0.05, at: 1.7}
  - {type: ReferenceStep, machine: G1, size: -0.05, at: 10.25}
channels:
  G1.q: {channel: Q, scale: 30}  # pu of 30 MVA
  G1.efd: {channel: EFD, unit: pu}
  G1.v: {channel: ETERM, unit: pu}
steady_until: 1.5
parameters:
  [G1.avr.Kr, G1.avr.Tc1, G1.avr.Tb1, line1-2.x, G1.gen.Td0p, G1.gen.Xd, event1.at, event2.at]
offsets: [G1.efd]
accuracy: null
