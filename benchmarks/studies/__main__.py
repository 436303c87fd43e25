from benchmarks.report import main
from benchmarks.studies import (
    calibration,
    covariate_effects,
    real_data,
    simulations,
    unknown_covariates,
)

CASES = {
    "table1": simulations.table_1,
    "table2": real_data.table_2,
    "wrong-ranks": simulations.wrong_ranks,
    "t-noise": simulations.t_noise,
    "rescaling": simulations.rescaling,
    "curves": simulations.curves,
    "growth": real_data.growth,
    "ranks": calibration.ranks,
    "lasso": calibration.lasso,
    "coverage": calibration.coverage,
    "shuffled-shares": covariate_effects.shuffled_shares,
    "known-shares": covariate_effects.known_shares,
    "false-rejections": covariate_effects.false_rejections,
    "real-effects": covariate_effects.real_effects,
    "predict-covariate": unknown_covariates.predictions,
    "hidden-covariate": unknown_covariates.hidden_covariate,
}

if __name__ == "__main__":
    main(
        CASES, "Reproduce Li & Jung (2017), and check the calibration of mvfa's additions.", "paper"
    )
