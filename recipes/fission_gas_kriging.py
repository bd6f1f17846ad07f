"""How far can a kriging stand in for a real fuel code, and does it know how far?

The data are the 225 runs of TRANSURANUS that ship with OpenTURNS (use case "Fission gas release", derived from the work
of Robertson and others, 2024). The kriging is fitted on 100 of them, and judged on the others, which it has never seen.
The two inputs do not explain all of the release, so it finds noise, and warns where that makes it poor.
"""

from importlib.resources import files

import numpy as np

import otuq as uq

data = files("openturns") / "usecases"
design = uq.read_runs(data / "fission_gas_Xtrain.csv", outputs=["diff", "crack"])
experiments = (data / "fission_gas_ytrain.csv").read_text().splitlines()[0].replace('"', "").split(";")[:6]
release = uq.read_runs(data / "fission_gas_ytrain.csv", outputs=experiments, inputs=[])
x, y = design.y, release.y

is_kept = np.isin(np.arange(len(x)), uq.minimax_subset(x, n=100))
fit = uq.kriging(uq.Runs(x[is_kept], y[is_kept], input_names=design.output_names, output_names=experiments))

mean, sd = fit.predict(x[~is_kept])
errors = y[~is_kept] - mean
q2 = 1 - np.mean(errors**2, axis=0) / y[~is_kept].var(axis=0)
coverage = np.mean(np.abs(errors) <= 1.96 * sd, axis=0)

print(fit, f"\nOn the {len(errors)} other runs:", sep="\n")
for name, real, held in zip(experiments, q2, coverage, strict=True):
    print(f"{name:8} Q² is {real:.3f}, for {fit.q2[name]:.3f} claimed; {100 * held:.0f} % are in their 95 % interval")
