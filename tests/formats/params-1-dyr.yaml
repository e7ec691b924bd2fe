format: 1
case: {dyr: data/ninebus.dyr, name: G1_1, mva: 247.5, kv: 16.5, frequency: 60}
recording: data/ninebus_event.csv
play_in: {machine: G1_1, v: V, angle: Angle}
channels: {G1_1.p: P, G1_1.q: Q}
parameters: [G1_1.avr.K]
