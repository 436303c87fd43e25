"""The constants that tune the default fit, in the order in which it meets them.

``python run.py real`` shows what a change does on real data. Guards against rounding, and
sizes that only suit a cache, stay beside the code that needs them.
"""

# The pilot, on which the search runs

PILOT_ENTRIES = 2**23
"""The entries of one view that the search for blocks works on. A view of twice as many is still
held whole. With more than two views, they share twice this."""
PILOT_SHAPE = 4096, 2048
"""The samples and the features of a pilot, where a view is large both ways."""
SPARE_COLUMNS = 8
"""Of counts or binary values this many times more features are read, to keep the fullest."""
LEAST_PILOT_SAMPLES = 256
"""A pilot that has fewer of some view's samples, and not all of them, is drawn again."""
PILOT_STEPS = 100
"""The most steps of a pilot that only starts the fit of the full views."""
SCORING_STEPS = 3
"""Newton steps that score the samples outside the pilot. Gaussian views need only one."""
FITTED_SAMPLES = 2**15
"""Of views with a link, at the default ``tol``. Loadings from m samples lose about r / 2m for each
entry of the others, which for r = 20 factors is that tolerance."""
HELD_ENTRIES = 2**25
"""Those of such samples that are not 0: some 270 MB."""
SCORED_PRIOR_STEPS = 20
SCORED_PRIOR_MOVE = 0.01
"""The covariates' effects are then fitted to all samples, until no sample's f moves by more than
this share of a standard deviation. A rare level that the views say little of takes longest."""

# Gross entries and noisy samples

GROSS_DEVIATIONS = 6.0
"""From a feature's bulk. Real features have longer tails than normal ones, which end at about 5."""
GROSS_FALSE_ALARMS = 0.01
"""The chance that a normal view has a gross entry. With few samples it puts the limits further."""
UNUSUAL_DEVIATIONS = 3.0
"""A value this far out, in a like sample or as a prediction, bears out an extreme one."""
ALIKE_BY_CHANCE = 0.05
"""The level of the test for a subgroup. Few accidents have two others in their feature at all."""
FEW_ACCIDENTS = 3
GROSS_SHARE_OF_FEATURE = 0.05
GROSS_SHARE_OF_SAMPLE = 0.1
"""With more extremes than these, a feature has a long tail, and a sample is odd as a whole."""
SCREENING_RANK = 30
"""Further components change a sample's residual little, and each gap costs their square."""
SCREENING_ROUNDS = 3
"""One shows who has a component to itself, one judges without it, and one at the right weight."""
LEAST_RESIDUAL_SHARE = 0.1
"""Of the average residual variance, added to each feature's: some are fitted almost exactly."""
QUIETEST_SAMPLE = 0.25
"""The least noise that is believed of a sample, relative to a usual one's."""
NOISY = 2.0
"""Times a usual sample's noise. Less is not worth a user's attention, however sure it is."""
VERY_NOISY = 4.0
"""Sound samples of real studies seldom reach this, and the screen's own error never does."""
FAILURE_BY_CHANCE = 1e-6
"""A sample whose residuals are so unlikely has failed, whatever the others' noise is like."""

# Each view alone

LEVELLING_ROUNDS = 5
"""The noise only has to be good enough for a start."""
RARE_EVENTS = 5.0
"""Added to the sum of squares of a count or binary feature: as much as ten more ones would add."""
MAX_RANK = 100
"""The most factors in one view, unless the caller says otherwise."""
TALL = 4
"""With this many samples a feature, little can hide below the noise edge."""
HANDFUL = 6
"""So few features cannot tell their factors from their noise, and stand for themselves."""
DEPTH_VARIANCE = 0.25
"""Where the variance of a log size factor's error starts: EM shrinks it faster than it grows it."""
START_VARIANCE = 0.01
"""Of starting scores of variance 1. They are taken almost as known, so that loadings can grow."""
SPARE_COMPONENTS = 3
"""A shared factor need not be among the very strongest of each of its views."""

# The choice of the estimator

NEARLY_EQUAL = 50.0
"""The degrees of freedom of a prior whose standard deviations spread by 10% about their centre."""
CLEARLY_UNEQUAL = 8.0
"""The same for 25%."""
HANDFUL_RATIO = 100.0
"""A handful of features has unequal noise only if their variances are this far apart."""

# What views share

FALSE_ALARMS = 0.01
"""The chance, for a whole fit, that views agree by luck. It is divided among all the directions
that two views could share, so a large study needs stronger evidence for each than a small one."""
LEAST_GROUPS = 6
"""Five groups come in only 120 orders, so no agreement of their means is rare enough."""
SAMPLES_A_DIRECTION = 20
LEAST_DIRECTIONS = 4
"""Fifty directions a view would agree by chance on something. One for so many samples keeps its
full weight in a comparison, and at least these."""
SHUFFLES = 100, 400
"""The least and the most. A small study needs many, since its statistics vary widely."""
SHUFFLE_WORK = 2**25
"""Multiplications, beyond which a test has fewer than the most shuffles."""
NEGLIGIBLE_CORRELATION = 0.3
"""Views whose residuals correlate by less have under a tenth of those in common."""
ONE_SIDED = 1.645
"""The standard errors by which a correlation must lie below that, for a test at 5%."""
ONE_FACTOR_CORRELATION = 0.93
"""Individual factors that the same covariates drive seldom agree as closely as this."""
EXPLAINED_SHARE = 0.5
"""The covariates must remove this share of a correlation, or a weak one would do without them."""
COPY_SHARE = 1e-3
"""A factor of which the covariates leave less is a feature that copies one: nothing measured is
so exact. It has no residual, so the want of a correlation there shows nothing."""
CLEAR_SHAPE = 10.0
"""Times the residual variance. Two views that share a curve then correlate by 0.9 in that shape."""
LEAST_SHAPES = 5
"""Curves with fewer degrees of freedom agree too well by chance for any agreement to count."""
MOST_SHAPES = 100
"""So many show any agreement that is worth a factor, and each further one costs a longer QR."""

# Rough fits, and what their residuals show

ROUGH_TOLERANCE = 3e-4
"""The tolerance of a fit that only has to choose a structure, for each entry of the views."""
ROUGH_STEPS = 10
"""Steps after which such a fit has dropped its useless factors, and moves on."""
MOST_ADDED = 8
"""The new factors that a view may get in one round."""
DRIVEN_MARGIN = 2.0
"""Beyond the noise edge of a few covariates, in standard deviations: one time in 300."""
BROAD_SHAPES = 8
"""Of each smooth, that count among those covariates. More would raise the edge past any use."""
LEAST_GAIN = 0.005
"""For each sample. With thousands of them, EM would take for ever to shrink a useless factor; and
factors that gain almost nothing make the blocks of real cohorts less stable."""
SPARED = 4
"""One factor in so many outlasts a round of pruning in any case."""
LEAST_LOG_BAYES_FACTOR = 1.0
"""Fitted weights always gain a little, so below this a factor does not load on a view."""
ONE_SAMPLE_LEVEL = 1e-3
"""The chance that a sound factor seems to be one sample. In a small study that takes over half."""
MAJOR_SHARE = 0.1
"""Of a view's signal. A factor with as much in the other samples is real, whatever one shows."""
SEARCH_ROUNDS = 2
"""Of looking at the residuals. Later rounds change little, and each costs a fit."""
WIDENING_MARGIN = 4.0
"""How far a singular value of noise must exceed its edge, in the noise's standard deviations.
Normal noise would need 2.5 for one false alarm in 10,000; real residuals have longer tails."""
WIDENING_FALSE_ALARMS = 2e-3
"""The chance, for a whole fit, that some single feature passes its test by luck."""
LEAST_RESIDUAL_FREEDOM = 5
"""Residuals with fewer degrees of freedom can show nothing."""

# The priors

RATIO_RANGE = (1e-3, 1e7)
"""Of n times the ratio, which is about the t^2 that a column is expected to reach. At the lower
end a term keeps a thousandth of its effect, and can still grow back."""
FIRST_RATIO = 10.0
FIRST_RATIO_STEPS = 6
"""A new factor's ratios start at a clear effect, and take so many steps; later sweeps take one."""
MOST_FLEXIBLE_RATIO = 1e6
"""Of a smooth or a random term. A curve's finest shapes have a millionth of its prior variance."""
FLEXIBLE_STARTS = 1e-2, 1.0, 1e2, 1e4
"""Ratios that such a term tries first. A curve that waves but has no trend is lost from below."""
SETTLED_RATIO_STEPS = 25
"""For a mixed model that is fitted once, as for a share or a test, and not in every sweep."""
WEIGHT_REFITS = 5
"""EM steps in the mixture weights cost little beside the exponentials that they reuse."""

# One step

DAMPINGS = 1.0, 0.4, 0.16, 0.06
"""The lengths at which a plain step is tried."""
MOST_MOMENTUM = 0.95
"""The share of the last move that is repeated. It grows as k / (k + 2) over k steps (Nesterov)."""
FIRST_GAIN = 0.5
"""The share of the expansion's step that is taken at first. Momentum adds as much again."""
GAIN_RANGE = 1e-3, 1.0
"""A gain can come back from the lower end in some dozens of steps. More than 1 did not help."""
GAIN_GROWTH = 1.1
GAIN_DECAY = 0.7
"""A pair's gain grows while its turn keeps its direction, and falls when that reverses."""
MAX_COUPLING = 0.95
"""Two factors with normal loadings can be turned freely, which makes their curvature singular."""
MAX_TURN = 0.3
"""The most of the other factors, in all, that one step may add to a factor."""
MAX_REACH = 3.0
"""The most that one step may move a predictor on a link scale. Curvature changes e-fold a unit."""
SAFE_STEP = 0.7
"""A step is shortened only if the best one is below this share of it; it then loses under 20%."""
RARE_GAPS = 1 / 3
"""With fewer gaps than this in each row and column, the complete case's curvature is a safe one."""

# When to stop

TOLERANCE_PER_ENTRY = 300.0
"""The bound is a sum over entries, so ``tol`` is too: by default three steps must gain under
3 / 10,000 for each. By then the predictions of held-out entries no longer improve."""
PATIENCE = 3
"""A run has converged when this many steps together gain less than the tolerance."""
SETTLING_STEPS = 8
"""A run has settled when its factors hardly move in so many steps. The bound alone cannot tell:
it is nearly flat along turns of the factors, which change what they mean."""
MINOR_SHARE = 0.03
"""Of a view's signal. A factor with half of this may move twice as far, as it is seldom read."""

# The fold

CHANCE_SQUARE = 2.0
"""A coefficient of z standard errors keeps 1 - 2 / z^2 of its size, and nothing where Akaike's
criterion would drop it. So loadings that are truly sparse mostly stay so."""
FOLD_ROUNDS = 2
"""Of fitting the coefficients and the shrinkage of the covariates' effects in turn."""
