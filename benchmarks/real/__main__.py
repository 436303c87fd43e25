from threadpoolctl import threadpool_limits

from benchmarks.real import counts, gaussian, sharing
from benchmarks.report import main

CASES = {
    "held_out": gaussian.held_out,
    "many_features": gaussian.many_features,
    "shuffles": gaussian.shuffles,
    "stability": sharing.stability,
    "settled": sharing.settled,
    "leukaemia": sharing.leukaemia,
    "small_studies": sharing.small_studies,
    "coverage": sharing.coverage,
    "sound_factors": sharing.sound_factors,
    "sparse": gaussian.sparse,
    "settings": gaussian.settings,
    "citeseq": counts.citeseq,
    "cell_types": counts.cell_types,
    "snareseq": counts.snareseq,
    "mutations": counts.mutations,
    "microbiome": counts.microbiome,
    "simulated_counts": counts.simulated,
}

if __name__ == "__main__":
    with threadpool_limits(1):
        main(CASES, "The default call on real data, beside its peers.")
