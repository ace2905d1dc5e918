"""The likelihood and its gradient, on arrays.

With k earlier episodes, time s since risk began and time g since the last episode, the hazards are

    episodes    z exp(x'beta) r(k) a(s) b(g),  times a factor of its own before entry
    death       z^alpha exp(w'delta) m(s)
    drop-out    d(k)

for a gamma frailty z. A subject's likelihood sums over z and over its state at entry (k and g),
and is divided by the chance of still being there at entry.
"""
