"""``python -m benchmarks [name ...]``."""

from benchmarks import (
    absorbed,
    categories,
    cliffs,
    distributions,
    effects,
    growth,
    guard,
    memory,
    mixed,
    overdispersion,
    pages,
    peers,
    regularized,
    separation,
    shapes,
    spaces,
    spatial,
    stages,
    survival,
    workloads,
)

PUBLISHED: pages.Studies = {
    "machine": pages.machine,
    "workloads": workloads.workloads,
    "peers": peers.against_peers,
    "absorbed": absorbed.against_pyfixest,
    "growth": growth.growth,
    "guard": guard.guard,
    "absorbed-guard": absorbed.guard,
    "categories-guard": categories.guard,
    "survival": survival.speed,
    "survival-guard": survival.guard,
    "distributions": distributions.speed,
    "distributions-guard": distributions.guard,
    "distributions-peaks": distributions.peaks,
    "mixed": mixed.speed,
    "mixed-guard": mixed.guard,
    "mixed-peaks": mixed.peaks,
}
PRINTED_ONLY: pages.Studies = {
    "stages": stages.stages,
    "summary": stages.summary_share,
    "start-up": stages.start_up,
    "shapes": shapes.shapes,
    "refusals": shapes.refusals,
    "memory": memory.memory,
    "cliffs": cliffs.cliffs,
    "cores": growth.cores,
    "gravity": absorbed.gravity,
    "absorbed-growth": absorbed.growth,
    "overdispersion": overdispersion.overdispersion,
    "effects": effects.effects,
    "separation": separation.separation,
    "spatial-speed": spatial.spatial,
    "categories": categories.speed,
    "search": spaces.search,
    "lasso": spaces.against_lasso,
    "path-time": spaces.path_time,
    "regularized": regularized.costs,
}
# The columns that the manual shows, and its headings for them. Targets appear only in the printed tables.
COLUMNS = {
    "workloads": {"Work": "Work", "Time": "Time", "Without the kernel": "Without the kernel"},
    "peers": {"Our whole average": "Average", "Peer": "Compared with", "Its time": "Its time", "Ratio": "Speed-up"},
    "absorbed": {
        "200,000 rows, 20,000 firms, 10 years, 64 candidates": "Average",
        "Whole average": "Time",
        "Ratio (target 4)": "Speed-up over pyfixest",
    },
    "growth": {"Growth": "What grows", "From": "Time before", "To": "Time after", "Peak memory": "Peak memory"},
}

if __name__ == "__main__":
    pages.run_chosen(PUBLISHED, PRINTED_ONLY, COLUMNS)
