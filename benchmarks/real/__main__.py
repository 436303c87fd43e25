from threadpoolctl import threadpool_limits

from benchmarks.real import counts, dirty, findings, formulas, gaussian, release, sharing
from benchmarks.report import main

CASES = {
    "hidden_entries": gaussian.hidden_entries,
    "hidden_views": gaussian.hidden_views,
    "last_release": release.last_release,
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
    "mutations": counts.mutations,
    "microbiome": counts.microbiome,
    "simulated_counts": counts.simulated,
    "odd_samples": dirty.odd_samples,
    "lone_factors": dirty.lone_factors,
    "gross_entries": dirty.gross_entries,
    "swaps": dirty.swaps,
    "non_detects": dirty.non_detects,
    "fold_change": dirty.fold_change,
    "expected_counts": dirty.expected_counts,
    "cost_of_screening": dirty.cost_of_screening,
    "regions": formulas.regions,
    "mefisto": formulas.mefisto,
    "visits": formulas.visits,
    "curves": formulas.curves,
    "arms": formulas.arms,
    "smooth_sharing": formulas.smooth_sharing,
    "turned_tissue": formulas.turned_tissue,
    "formula_scale": formulas.formula_scale,
    "null_sets": findings.null_sets,
    "pathways": findings.pathways,
    "null_associations": findings.null_associations,
    "survival": findings.survival,
}

if __name__ == "__main__":
    with threadpool_limits(1):
        main(CASES, "The default call on real data, beside its peers.", "real")
