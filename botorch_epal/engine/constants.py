"""The numbers that were chosen, and not derived. Judge a change to one on the trust suite."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Trust:
    """Those that bear on whether a certificate is true."""

    # The default ε, as a share of each objective's range over the front.
    default_epsilon: float = 0.05
    # A constraint's margin, as a share of the range that its slope at 0 would give.
    default_margin: float = 0.02
    # It is at most this share of the largest slack of a feasible design, so that it leaves most in.
    margin_of_slack: float = 0.1
    # The part of δ that pays for looking at every step. It enters the bound only by its logarithm.
    looks_share: float = 0.1
    # Paths are drawn until about this many would break a certificate that only just holds.
    expected_breaks: int = 50
    # A result that is far from a stop draws this share of them, but no fewer than the second.
    light_share: float = 0.32
    fewest_paths: int = 128
    # It is far if the quick certificate is above this multiple of ε.
    far_gap: float = 1.5
    # In a pool whose choices times results are fewer than this, all the paths take little time.
    small_pool: int = 300_000
    # Its members times the results are about this many, since more results make members agree.
    light_members: int = 3200
    # Below this δ a certificate takes too many paths, and the band is the better tool.
    least_delta: float = 0.005
    # The points over which the band's rate of excursions is averaged.
    band_points: int = 128
    # The samples of the hyperparameters that a certificate draws paths from.
    members: int = 16
    # There are fewer, and then none, where an output's Cholesky factors would pass so many entries.
    # On an accelerator, those of all the outputs may also take this share of its memory.
    fewest_members: int = 4
    member_entries: int = 16_000_000
    member_memory: float = 0.125
    # The random frequencies of each member's draws from the prior.
    frequencies: int = 256
    # So many are drawn for each that is kept. This share of those kept goes by prior weight, for
    # places unlike any at which the posterior was probed.
    oversampling: int = 3
    defensive_share: float = 0.15
    # A model that has no paths draws jointly at the returned designs and about this many others.
    joint_designs: int = 600
    # The search of each path: random starts for each of up to four inputs, and at most so many
    # rounds of so many children for each member. More inputs scale all three up.
    fresh_starts: int = 128
    search_rounds: int = 14
    search_children: int = 256
    # The designs at which the posterior is probed, to choose the frequencies of its paths.
    probed_designs: int = 24
    # In units of ε, how close behind the returned designs a path must come to keep a cell searched.
    searched_margin: float = 0.5
    # A posterior that is not Gaussian is read at so many quantiles.
    quantiles: int = 32
    # In units of ε, what a stop leaves over for the holes between a shortlist's designs.
    shortlist_room: float = 0.1
    # A shortlist uses this share of the room below ε. The rest is for a model that is a little off.
    shortlist_room_used: float = 0.75
    # Returned designs were picked for their estimates, which favours those that are too good.
    # So their intervals are this many times as wide as the paths alone would make them.
    interval_factor: float = 2.0
    # A returned design is feasible by this many deviations, since one path in fifty can sink it.
    feasible_deviations: float = 3.5
    # Under every member it is feasible by this many.
    member_deviations: float = 3.0
    # The one design of a preference may break a constraint with this share of δ.
    limit_share: float = 0.25
    # In units of ε, how far an interval may reach on each side for its design to count as known.
    narrow_interval: float = 1.0
    # The levels of an ordered fidelity, besides the target, that have hyperparameters of their own.
    source_knots: int = 3
    # In the target's deviations, that of a source's offset. It is wide, since units may differ.
    source_offset: float = 10.0
    # The least smooth discrepancy of an earlier campaign. It is judged from rows near the front,
    # and one that agrees there would otherwise excuse a run from looking anywhere else.
    least_discrepancy: float = 0.4
    # A fit sees at most so many rows of earlier campaigns.
    fitted_earlier: int = 150
    # Another scale must lead an output's own by this much in log density, since it shortens a tail.
    scale_margin: float = 3.0
    # The widths of the scales that are centred on the best result, as shares of the results' range.
    scale_widths: tuple[float, ...] = (0.03, 0.1, 0.3)
    # An output's logarithm is tried if it spans this much.
    log_range: float = 0.4
    # Noise is at least this share of the prior variance, so that float64 can factor the kernel.
    noise_floor: float = 1e-9
    # A value this many times further out than both ε and three quarters of the others is left out,
    # since it would leave no digits for them in a fit.
    unusable: float = 1e9
    # A fit needs this many values of each output, unless there are no more.
    fewest_values: int = 5
    # It sees at most so many designs, and fewer where inputs times pairs would pass the second.
    fitted_designs: int = 400
    fitted_pair_terms: int = 8_000_000
    # From fresh starts, the scales and the modes are first searched for on so many of those.
    screened_designs: int = 150
    # Its search ends once a step gains, and promises, less than this in log density.
    fit_tolerance: float = 0.03
    # Two modes are one if no parameter differs by more than this.
    same_mode: float = 0.5
    # The steps of each Metropolis chain. Fewer leave the samples too near the mode.
    chain_steps: int = 48
    # A second mode is dropped if its log density is lower by this much.
    hopeless_mode: float = 12.0
    # From one fit to the next the data grow by one part in so many, so no fit is far out of date.
    rung_steps: int = 8
    # The same after a surprise, which shows that the last fit was wrong.
    surprised_rung_steps: int = 24
    # Every so many fits start afresh, so that a poor early mode is not kept for ever.
    restart_every: int = 4
    # So does one after an output's spread has grown by this factor, which makes the last one void.
    restart_spread: float = 1.2
    # So many of the latest results must agree with the predictions for them.
    checked_results: int = 5
    # The posterior is widened if so many of the latest forecasts were further off than it said.
    scaled_results: int = 20
    # For one design, it is widened only until a χ² test of those errors at this level would pass.
    widening_level: float = 0.01
    # An error counts there for at most so many deviations. A larger one is the surprise guard's.
    largest_error: float = 5.0
    # The forecasts come from at most so many earlier fits.
    judged_fits: int = 8
    # The chance that each test of the model rejects a correct one.
    false_alarm: float = 0.001
    # The gain in log density from which a note is said to split the results. It is high, since
    # each note is tried again and again, under a model that is never quite right.
    split_evidence: float = 9.0
    # A result can be a slip only if it is this many deviations from what the others predict.
    suspect_deviations: float = 2.75
    # A design is left out of the promise once its chance of being able to work is below this.
    least_workable: float = 0.1
    # The prior odds that failures mark a region, and that the gaps in one output do. Gaps are more
    # often accidents, or left on purpose.
    failing_odds: float = 1.0
    unread_odds: float = 0.1
    # The classifier of failures tries these lengthscales for all inputs together, in units of √d.
    failure_lengthscales: tuple[float, ...] = (0.02, 0.08, 0.25, 0.6)
    # It also tries so many inputs alone, those that go most with failure, at this lengthscale.
    lone_inputs: int = 3
    lone_lengthscale: float = 0.5
    # The rates of accidents where designs can work, each with its prior weight.
    accident_rates: tuple[tuple[float, float], ...] = ((0.005, 0.6), (0.1, 0.25), (0.45, 0.15))
    # The prior mean of its latent function, whose variance is 1, and the blur of a region's edge.
    workable_mean: float = 0.6
    edge_variance: float = 1e-5
    # Beta laws of the rate of failures with no geography: one rate for all, or one for each batch.
    one_rate: tuple[float, float] = (0.5, 2.0)
    batch_rate: tuple[float, float] = (0.15, 0.6)
    # It learns from so many attempts, and averages over so many of its likeliest candidates.
    classified_attempts: int = 256
    kept_classifiers: int = 3
    # A surprise delays a stop until the certificate has held for this many results.
    patience: int = 10
    # An output that has never varied is taken for constant after this many results for each input.
    results_to_constant: int = 10
    # The designs that an audit measures where the model only extrapolates.
    audit_probes: int = 5
    # It judges the doubt at so many choices of a pool, and at half as many designs of other spaces.
    audit_targets: int = 1024
    # So many of those may be probes.
    audit_candidates: int = 192
    # It reads at most so many of the latest results.
    audit_results: int = 1000
    # Probes must be among this many of the latest results, to be about today's front.
    audit_window: int = 100
    # A probe removes this share of the doubting model's variance that the best design would.
    probe_share: float = 0.6
    # How far above its mean the audit's doubting model looks for challengers.
    audit_deviations: float = 4.0
    # That model's lengthscale, in typical distances from a design to the nearest measured one.
    audit_reach: float = 2.0
    # Where the audit began, the certificate must have been within this multiple of ε.
    audit_slack: float = 1.5


@dataclass(frozen=True)
class Effort:
    """Those that only trade time against evaluations."""

    # The quasi-random points from which the search for the front starts.
    spanning_points: int = 512
    # The places along the front at which that search pushes outwards.
    front_directions: int = 40
    # A prediction takes time as the square of the results. Above so many, that search shrinks as
    # they grow, down to the second's share, and starts from the third's number of the best of them.
    many_results: int = 1000
    least_search: float = 0.25
    searched_results: int = 256
    # The samples of the hyperparameters behind a quick certificate, and behind a policy.
    quick_members: int = 4
    # A certificate is given up once its breaks are so many deviations more than it can afford.
    give_up_deviations: float = 2.0
    # Paths seldom beat the returned designs except near the front of μ + optimism · σ.
    optimism: float = 2.5
    # Returned designs lie on the front of μ − caution · σ.
    caution: float = 0.5
    # How many of the front's points start the search of a quick certificate's paths.
    path_starts: int = 192
    # In a pool it draws at so many choices that the others' chances of mattering add up to this.
    screened_chance: float = 0.05
    # The fewest such choices.
    min_screened: int = 96
    # The most such choices.
    max_screened: int = 384
    # The choices from which a pool's closed form estimates the chance that any beats the front.
    judged_choices: int = 96
    # It works that chance out at these multiples of ε, and reads the gap off between two of them.
    chance_levels: tuple[float, ...] = (0.1, 0.3, 0.6, 0.9, 1.5, 3, 6, 15, 50, 1e3, 1e6)
    # It divides the region that beats the front into at most so many boxes.
    chance_boxes: int = 128
    # The most designs from which the chance is worked out, for a method that draws no paths.
    max_judged: int = 512
    # Within this gap designs are chosen more strictly, and proposals don't wait for a full check.
    ample_gap: float = 0.55
    # In units of ε, how far a measured design may be behind an estimated one and still be returned.
    measured_slack: float = 0.3
    # In units of ε, a hole in the front that is not worth another design.
    resolution: float = 0.01
    # So many designs are returned for each further objective: at a step, and in a result.
    quick_designs: int = 48
    final_designs: int = 128
    # More are added where holes are what keeps a stop away, until they are this small in ε.
    filled_hole: float = 0.4
    # There are never more than so many. A front is too large if those would leave wider holes.
    max_designs: int = 2000
    widest_hole: float = 0.8
    # In units of ε, what a design must gain to be worth being feasible only within the tolerance.
    tolerance_cost: float = 0.15
    # So many paths, those with the largest errors, have a say in the next design.
    voting_paths: int = 64
    # What a design counts for there if it is likelier to fail than to work.
    risky_weight: float = 0.05
    # One that fills the widest hole in the measured front counts for this much more.
    front_bonus: float = 0.3
    # The band, in deviations, whose gaps stand in for those of paths in a smooth score.
    paths_band: float = 3.0
    # While a stop is out of reach, the cells that a step spends on the band's certificate.
    cells_a_step: int = 256
    # The operations that a result may spend on tightening it: seconds on one core.
    result_operations: float = 1e11
    # Up to this gap at points, that tighter certificate may decide a stop.
    within_reach: float = 1.05
    # Within this gap, the band's own proposals reach a stop sooner than a smooth score's.
    closing_gap: float = 2.5
    # Gaps are closed under these bands first, which finds the front before ruling out the rest.
    narrow_bands: tuple[float, ...] = (0.5, 1.0, 2.0)
    # Meanwhile a hole in the measured front counts for this many gaps.
    hole_weight: float = 4.0
    # A gap that needs no more evaluations. A proof needs some room below 1.
    settled_gap: float = 0.85
    # The joint draws over which a gain in hypervolume is averaged; half as many above 2 objectives.
    front_draws: int = 32
    # They are at so many measured designs at most, besides the pending ones.
    drawn_designs: int = 48
    # Volumes start at most so many of the front's own ranges below it.
    furthest_origin: float = 1.0
    # In units of ε, a band so wide at the witnesses that the score spends nothing on a certificate.
    out_of_reach: float = 3.0
    # In units of εᵐ, a gain so small that a loop with no ε of its own turns to the certificate.
    filled_front: float = 0.01
    # In units of εᵐ, the hypervolume that is worth as much as measuring at an open gap of 2.5 ε.
    gap_worth: float = 30.0
    # That worth grows as this power of the share of the space whose gaps are closed.
    gap_worth_power: int = 6
    # In units of ε, a deviation so small that removing it settles nothing.
    known_deviation: float = 0.15
    # A partial measurement must be this much better value, since it often needs a second trip.
    partial_margin: float = 1.5
    # The target is measured again once cheaper levels have cost this share of a whole evaluation.
    untested_cost: float = 0.75
    # With prices, this share of the first designs is measured in full, and the rest cheaply.
    whole_initial: float = 0.5
    # This share of the first designs are the best of earlier campaigns.
    earlier_share: float = 0.6
    # With those, the model leads from so many results on.
    results_to_lead: int = 3
    # No measurement counts as cheaper than this share of a whole one, or free ones would never end.
    least_cost: float = 0.02
    # A budget goes on a proof while the median forecast is within this many times what is left.
    proof_reach: float = 1.5
    # Otherwise it goes on the designs that could lead the measured front, by so many deviations.
    hope: float = 1.5
    # Its last few evaluations measure the designs that will be printed. More don't pay.
    finalists: int = 3
    evaluations_per_finalist: int = 10
    # What a gain within an optimiser's fixed slice counts for, against one on the whole front.
    slice_worth: float = 1e-4


TRUST, EFFORT = Trust(), Effort()
