"""Whole fits of ordinary series: effective samples per second, against release 0.1.0.

The release takes up to seconds per draw, so it gets one short chain, and its default fit is
projected from that. The worst of many noisy sample sizes is biased, so each ratio takes ours from
windows of our chains that are as long as the release's chain. That chain is seeded, so its sample
sizes are kept in `build/`, and a later run only times it again.

Arguments select the parts: the names of series, `large`, `growth` and `peers`.
"""

import json
import logging
import subprocess
import sys
import time

import numpy as np
import pandas as pd

from benchmarks import ordinary_series
from benchmarks.release import ROOT, environment, release_folder
from benchmarks.timing import fit_summary, header, note, record

# The draws and the tuning steps of the release's chain.
WHOLE_FITS = {
    "daily": (120, 40),
    "weekly": (100, 25),
    "regressors": (120, 30),
    "monthly": (1000, 300),
}
MIXING = {"harmonics": (500, 60), "trending_regressor": (500, 60), "step_dummy": (500, 60)}


def fit(name, package=ROOT, **options):
    """Run one fit in a fresh process, on the package in that folder."""
    command = [sys.executable, ordinary_series.__file__, json.dumps({"name": name} | options)]
    return json.loads(subprocess.check_output(command, env=environment(package)))


def warm_fit(name, **options):
    """A fit whose kernels and graphs are in the caches."""
    fit(name, **options | {"draws": 1, "tune": 1, "chains": 1})
    return fit(name, **options)


def released_fit(name, draws, tune, is_timed):
    options, kept = {"package": release_folder(), "chains": 1}, release_folder() / f"{name}.json"
    if not kept.exists():
        kept.write_text(json.dumps(found := fit(name, draws=draws, tune=tune, **options)))
        if not is_timed:
            return found
        return found | {"set_up": fit(name, draws=1, tune=1, **options)["set_up"]}
    found = json.loads(kept.read_text())
    if is_timed:  # NUTS must have tuned, unless the moves are nearly all of a draw
        lengths = {"draws": 99, "tune": tune} if draws >= 1000 else {"draws": 3, "tune": 5}
        found |= fit(name, **lengths, **options)
    return found


def describe(ess, draws):
    return ", ".join(f"{name} {1000 * size / draws:.0f}" for name, size in ess.items())


def whole_fit(name):
    draws, tune = WHOLE_FITS[name]
    old, new = released_fit(name, draws, tune, True), warm_fit(name, window=draws)
    old_seconds = old["set_up"] + 4000 * old["per_draw"]
    print(f"{name}, ESS per 1,000 draws: {describe(new['ess'], 2000)}; R-hat {new['r_hat']:.3f}")
    print(f"  in windows of {draws}: {describe(new['window_ess'], draws)}")
    print(f"  the release: {describe(old['ess'], draws)}; {old_seconds:,.0f} s")
    print(f"  per draw {new['per_draw'] * 1e3:.1f} ms, and {old['per_draw'] * 1e3:,.0f} ms before")
    mixing = min(new["window_ess"].values()) / min(old["ess"].values())
    ours = fit_summary(min(new["ess"].values()), new["seconds"], new["r_hat"])
    peer = f"release 0.1.0: {old['per_draw'] / new['per_draw']:.0f} times as long per draw"
    record(f"whole fit, {name}", peer, mixing * old_seconds / new["seconds"], ours)


def mixing_per_draw(name):
    draws, tune = MIXING[name]
    old, new = released_fit(name, draws, tune, False), fit(name, chains=1, tune=200, window=draws)
    print(f"{name}, ESS per 1,000 draws: {describe(new['window_ess'], draws)}")
    print(f"  the release: {describe(old['ess'], draws)}")
    worst = min(new["window_ess"].values())
    ratio = worst / min(old["ess"].values())
    record(f"worst ESS per draw, {name}", "release 0.1.0", ratio, f"{worst / draws:.2f}")


def large():
    for name in ("day_of_year", "hourly"):
        found = fit(name, draws=60, tune=60, chains=1)
        minutes = (found["set_up"] + 4000 * found["per_draw"]) / 60
        note(f"default fit, projected, {name}", f"{minutes:.0f} minutes")


def growth():
    short, long = (
        fit("regressors", n_times=n_times, draws=30, tune=30, chains=1, sweeps=1)
        for n_times in (3000, 30_000)
    )
    for key, what in (("per_draw", "time"), ("step_mb", "memory")):
        note(f"{what} of a draw, from 3,000 to 30,000 days", f"{long[key] / short[key]:.1f} times")


def peers():
    """Other models that answer the same question, for scale. Prophet finds a mode, not draws."""
    import Rbeast
    from prophet import Prophet

    for logger in ("cmdstanpy", "prophet"):
        logging.getLogger(logger).disabled = True
    for name, period, step in (("daily", 365.25, "D"), ("weekly", 52, "W"), ("monthly", 12, "MS")):
        y, start = ordinary_series.declare(name)[1], time.perf_counter()
        Rbeast.beast(y, period=period, quiet=True, mcmc_seed=1)
        middle = time.perf_counter()
        Prophet().fit(
            pd.DataFrame({"ds": pd.date_range("2000", periods=len(y), freq=step), "y": y})
        )
        seconds = np.diff([start, middle, time.perf_counter()])
        note(f"other models, {name}", "", f"Rbeast {seconds[0]:.1f} s, Prophet {seconds[1]:.1f} s")


if __name__ == "__main__":
    header("Ordinary series")
    for part in sys.argv[1:] or [*WHOLE_FITS, *MIXING, "large", "growth", "peers"]:
        if part in WHOLE_FITS | MIXING:
            (whole_fit if part in WHOLE_FITS else mixing_per_draw)(part)
        else:
            {"large": large, "growth": growth, "peers": peers}[part]()
