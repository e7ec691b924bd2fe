# A fault computed by Dynawo and played in, for calibrate_plant. The recording is not shipped: it is
# test_case_1 of dynawo/dynamic-model-validation-open-engine, as a CSV of time, V, A, P and Q.
#   nfim run calibrate_plant -f dynawo -p recording PATH/recording.csv
format: 1
title: "A 500 MVA unit through a fault, as Dynawo computes it"
recording: recording.csv
case:  # the source's starting values
  mva: 500
  kv: 21
  frequency: 50
  swing: full  # as in Dynawo
  gen: {model: GENROU, H: 3, Xl: 0.15, Xd: 2, Xdp: 0.35, Xdpp: 0.25, Td0p: 5.143, Td0pp: 0.042,
        Xq: 1.8, Xqp: 0.5, Tq0p: 2.16, Tq0pp: 0.083}
  avr: {model: SEXS, K: 200, Ta: 3, Tb: 10, Te: 0.05, Emin: 0, Emax: 4}
  gov: {model: TGOV1, R: 0.05, T1: 0.5, T2: 3, T3: 10, Vmax: 1, Vmin: 0}
  pss:  # Ks2 is the source's 0.1564, which is for power in pu of 475 MW
    {model: PSS2A, Ks1: 10, Ks2: 0.1646, Ks3: 1, Tw1: 2, Tw2: 2, Tw3: 2, T7: 2, T1: 0.25, T2: 0.03,
     T3: 0.15, T4: 0.015, T8: 0.5, T9: 0.1, M: 1, N: 0, Vstmax: 0.1, Vstmin: -0.1}
play_in: {machine: G1, v: V, angle: A}
channels: {G1.p: P, G1.q: Q}
steady_until: 0.09
parameters:  # a start marks a value as a guess
  [G1.gen.H, G1.avr.K: 200, G1.avr.Ta: 3, G1.gen.Xd, G1.gen.Xdp, G1.gen.Xq, G1.gen.Td0p]
