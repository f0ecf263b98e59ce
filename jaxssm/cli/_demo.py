"""`jaxssm demo`."""

from jaxssm.cli._decompose import Folder, fit
from jaxssm.cli._shell import Overwrite, Seed, say


def demo(out: Folder, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Decompose a simulated raw EEG, and say how well its known sources were recovered."""
    import numpy as np
    import pandas as pd

    from jaxssm import io, simulate
    from jaxssm.workflows.decomposition.output import FILES, label_of, write_folder

    io.check_writable(out, FILES, overwrite)
    simulation = simulate.eeg(seconds=30, blinks=20, seed=seed)
    raw = simulation.to_raw()
    found = fit(raw, seed=seed)
    matches, correlations = simulation.match(found.sources)
    estimates = [label_of(found, n) if n >= 0 else "none" for n in matches]
    columns = {"true source": simulation.names, "found as": estimates, "correlation": correlations}
    truth = pd.DataFrame(columns)
    write_folder(found, raw, "Simulated raw EEG", out, overwrite, truth)
    say(truth.to_string(index=False, float_format="{:.3f}".format))
    blinks = np.outer(simulation.mixing[:, -1], simulation.sources[-1])
    left = blinks - simulation.data + found.apply(simulation.data, "eye")
    share = left.var(axis=1).sum() / blinks.var(axis=1).sum()
    say(f"Cleaning left {share:.1%} of the blinks' power.")
    say(
        f"Kept {len(found.kinds)} of {len(found.proposed)} sources, for {len(matches)} true ones; "
        f"mean correlation {correlations.mean():.3f}. Open {out / FILES[0]}"
    )
