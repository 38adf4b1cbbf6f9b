"""User-visible values of whole models at a fixed mu and lam, which no refactoring may move.

`python tests/recorded.py` lists the models that differ from the record. `--write SEED ...` records
some again, after a deliberate change whose new values have been checked independently.
"""

import json
import lzma
import sys
import warnings
from pathlib import Path

import numpy as np
from whole_models import model_of

RECORD = Path(__file__).parent / "saved" / "recorded.json.xz"
SEEDS = range(1000, 1160)
ROWS = 6
# Bases are truncated and refits stop early, each within about a thousandth of a standard error.
TOLERANCE = 5e-3


def fixed_model(seed):
    model, rng = model_of(seed), np.random.default_rng([seed, 1])
    options = {"mu": rng.choice([0.02, 0.1, 0.3])}
    if model.options["lam"] is None:
        options |= {"lam": rng.choice([0.01, 0.05]), "l1_ratio": np.min(model.options["l1_ratio"])}
    return model.changed(**options)


def values_of(seed):
    model = fixed_model(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit, rows = model.fit(), model.data.head(ROWS)
        mean = fit.predict_interval(rows, kind="mean")
        has_log_link = fit.family in ("poisson", "negbin", "gamma", "cox")
        found = {
            "link": fit.predict(rows, scale="link"),
            "interval": np.log(mean.clip(1e-100)) if has_log_link else mean,
            "params": fit.params,
            "conf_int": fit.conf_int(),
            "pvalues": fit.pvalues,
            "curve_pvalues": fit.curve_pvalues,
            "edf": [fit.edf, *(term.edf for term in fit.terms.values())],
            "fit": [fit.objective, fit.aic, fit.r_squared, fit.dispersion],
        }
        for name in (name for name in fit.terms if not name.startswith("gp")):
            effect = fit.effect(name).to_numpy(float)
            found[name] = effect[:: max(len(effect) // ROWS, 1)]
    return {name: np.ravel(np.asarray(each, float)) for name, each in found.items()}


def read():
    return json.loads(lzma.decompress(RECORD.read_bytes())) if RECORD.exists() else {}


def differences(seed, record):
    """For each value: its largest error, relative to the largest of its kind or to 1."""
    got, errors = values_of(seed), {}
    for name, want in ((name, np.array(each)) for name, each in record[str(seed)].items()):
        known = np.isfinite(want)
        if got[name].shape != want.shape or (np.isfinite(got[name]) != known).any():
            errors[name] = np.inf
        elif known.any():
            errors[name] = np.abs(got[name][known] - want[known]).max() / np.abs(want[known]).max(
                initial=1
            )
    return errors


def main(arguments):
    record, seeds = read(), [int(each) for each in arguments if each.isdigit()] or SEEDS
    for seed in seeds:
        if "--write" in arguments:
            found = values_of(seed).items()
            record[str(seed)] = {name: [float(f"{x:.6g}") for x in each] for name, each in found}
        elif off := {k: f"{e:.1g}" for k, e in differences(seed, record).items() if e > TOLERANCE}:
            print(seed, fixed_model(seed).formula, fixed_model(seed).options, off, flush=True)
    if "--write" in arguments:
        RECORD.write_bytes(lzma.compress(json.dumps(record).encode()))


if __name__ == "__main__":
    main(sys.argv[1:])
