from benchmarks.report import main
from benchmarks.studies import calibration, real_data, simulations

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
}

if __name__ == "__main__":
    main(CASES, "Reproduce Li & Jung (2017), and check the calibration of mvfa's additions.")
