# How the lifetime grows with the number of households, from long range down to L_c = 5.
study: lifetime
model: {n: 3, w: 0.2, b: 1}
ring:
  m: [101, 151, 201]
  L: [5, 6, 10, 20, 50]
simulation: {seed: 1}
lifetime: {precision: 0.2}
