"""The flood model, apart so that a process whose memory is measured loads no other benchmark."""

import otuq as uq

FLOOD = "Zv + (Q / (B * Ks * sqrt((Zm - Zv) / L)))^0.6 - Hd - Cb"
FLOOD_LAWS = {
    "Q": uq.laws.gumbel(mode=1013, scale=558, low=500, high=3000),
    "Ks": uq.laws.normal(mean=30, sd=8, low=15),
    "Zv": uq.laws.triangular(low=49, mode=50, high=51),
    "Zm": uq.laws.triangular(low=54, mode=55, high=56),
    "Hd": uq.laws.uniform(low=0, high=2),
    "Cb": uq.laws.triangular(low=55, mode=55.5, high=56),
    "L": uq.laws.triangular(low=4990, mode=5000, high=5010),
    "B": uq.laws.triangular(low=295, mode=300, high=305),
}
