* A step of 1 V into a resistor, an inductor and a capacitor in series.
V1 in 0 DC 1
R1 in mid {R}
L1 mid out {L}m ic=0
C1 out 0 {C}n ic=0
.options reltol=1e-7
.control
set numdgt=15
tran 0.02u 80u uic
let overshoot = 100 * (vecmax(v(out)) - 1)
print overshoot
quit
.endc
.end
