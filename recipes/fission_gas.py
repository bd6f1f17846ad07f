"""What do 225 existing runs of a fuel code say?

The data are 225 runs of the TRANSURANUS fuel code, which ship with OpenTURNS (use case "Fission gas release", derived
from the work of Robertson and others, 2024). Each output is the fraction of fission gas released in one experiment.
The inputs are a multiplier of the diffusion coefficient, and the fraction released by micro-cracking.
"""

from importlib.resources import files

import otuq as uq

# The inputs and the outputs are in two files. With one, uq.read_runs(path, outputs=["EXP_39"]) is all it takes.
data = files("openturns") / "usecases"
design = uq.read_runs(data / "fission_gas_Xtrain.csv", outputs=["diff", "crack"])
release = uq.read_runs(data / "fission_gas_ytrain.csv", outputs=["EXP_39"], inputs=[])
runs = uq.Runs(design.y, release.y, input_names=design.output_names, output_names=release.output_names)

summary = uq.summarize(runs)
# The files do not say how the runs were drawn. The bound holds if they are independent draws.
bound = uq.wilks.bound(runs, coverage=0.95, confidence=0.95)
ranking = uq.correlations(runs, seed=1)

print(summary, bound, ranking, sep="\n\n")
print(
    f"\nmean {summary.mean:.6g}, sd {summary.sd:.6g}; "
    f"bound {bound.upper:.7g} (rank {bound.ranks[0]}, confidence {100 * bound.confidence:.2f} %); "
    f"Spearman {ranking.rcc['diff']:.6f} (diff), {ranking.rcc['crack']:.6f} (crack)"
)
