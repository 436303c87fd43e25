from benchmarks.report import main
from benchmarks.studies import calibration, real_data, simulations, unknown_covariates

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
    "test": calibration.test_size,
    "coverage": calibration.coverage,
    "subtypes": unknown_covariates.subtypes,
    "predict-covariate": unknown_covariates.predictions,
    "hidden-covariate": unknown_covariates.hidden_covariate,
    "cost-of-gaps": unknown_covariates.cost_of_gaps,
}

if __name__ == "__main__":
    main(CASES, "Reproduce Li & Jung (2017), and check the calibration of mvfa's additions.")
