"""Recover each species of ten real predator-prey series from the other, with no setting chosen.

Needs the public files listed in docs/benchmarks.md, in the folder that ECOOBS_DATA names.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ecoobs as eo
from ecoobs.inference.validation import scores

MOST_ROWS = 160


def scored(data, hide):
    """Give the skill and the share in band of the pool, of its parts and of the baselines."""
    plants = eo.models.candidates(data)
    checked = eo.validate(plants, data, hide, start=data.index[len(data) // 2])
    table = checked.scores.rename(index={"model": "the pool"})
    shown = data[hide].iloc[: len(data) // 2]
    scale, counts = scores.ScoringScale.of(shown.to_numpy()), checked.hidden["count"].to_numpy()
    rows = data[hide].notna().to_numpy() & (np.arange(len(data)) >= len(data) // 2)
    for name, member in checked.posterior.members.items():
        tables = member.predicted, member.predicted_lower, member.predicted_upper
        band = np.array([each[hide][rows] for each in tables])
        loss = scores.pinball(band, counts, scale)
        table.loc[name] = (
            1 - loss / table["loss"]["usual range"],
            scores.in_band(band, counts),
            loss,
        )
    return table


def first_call(data):
    """Time `infer` on 60 rows, with the predator hidden half-way."""
    shown = data.iloc[:60].copy()
    shown.iloc[30:, shown.columns.get_loc("predator")] = np.nan
    start = time.perf_counter()
    eo.infer(eo.models.candidates(shown), shown)
    return time.perf_counter() - start


def main():
    """Print the scores of each task, and their summary."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("ECOOBS_DATA"))
    args = parser.parse_args()
    if args.data is None or not args.data.is_dir():
        parser.error("name the folder of counts with --data or ECOOBS_DATA")
    series = {
        p.stem: eo.read_counts(p).iloc[:MOST_ROWS] for p in sorted(args.data.glob("pairs/*.csv"))
    }
    print(f"A first call on 60 rows takes {first_call(series['lynx_hare_1845']):.1f} s.\n")
    found = {}
    for name, data in series.items():
        for hide in ("prey", "predator"):
            start = time.perf_counter()
            with warnings.catch_warnings(record=True, action="always") as caught:
                found[name, hide] = table = scored(data, hide)
            skill, held, _ = table.loc["the pool"]
            said = "".join(f"\n  warning: {each.message}" for each in caught)
            seconds = time.perf_counter() - start
            scores_text = f"skill {skill:5.2f}, {held:4.0%} in band"
            print(f"{name:16} {hide:8} {scores_text}, {seconds:4.1f} s{said}", flush=True)
    print("\n| Method | Skill: mean | median | worst | In band |\n|---|--:|--:|--:|--:|")
    for method, each in pd.concat(found).groupby(level=2, sort=False):
        skills = " | ".join(f"{v:.2f}" for v in each["skill"].agg(["mean", "median", "min"]))
        print(f"| {method} | {skills} | {100 * each['in_band'].mean():.0f} % |")


if __name__ == "__main__":
    main()
