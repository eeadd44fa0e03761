"""``python -m benchmarks [name ...]``."""

from benchmarks import growth, guard, pages, peers, spaces, stages

pages.run_chosen(
    {
        "machine": pages.machine,
        "peers": peers.against_peers,
        "stages": stages.stages,
        "summary": stages.summary_share,
        "start-up": stages.start_up,
        "growth": growth.growth,
        "cores": growth.cores,
        "search": spaces.search,
        "lasso": spaces.against_lasso,
        "guard": guard.guard,
    }
)
