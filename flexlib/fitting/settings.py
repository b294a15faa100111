"""The constants of `data-aided`, with their reasons.

They stand here, and not beside it, as `sbl` and the other fitters of paths share some of them.
Penalties are log odds, in nats. They were chosen on the random links of the seeds 1000 and 1001.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Tolerance(NamedTuple):
    """A fit of paths stops once a step would save less than ``absolute + relative·cost``."""

    absolute: float
    relative: float
    max_steps: int


@dataclass(frozen=True)
class Settings:
    # PRIORS

    # Against each path, whose strength is unknown. At 2, noise passes for a path too often.
    path_penalty: float = 2.5
    # Against a channel with no paths, since a spectrum can mimic paths but not locate them.
    diffuse_penalty: float = 3
    # On few ports, against any count but one path. A gain error of 0.1 dB looks like a pair.
    few_ports_penalty: float = 3.5
    # Against each effect of the radio or of the paths. An ideal radio then all but never has one.
    effect_penalty: float = 5
    # The chance that paths leave a diffuse field. More would cloud the forecast of clean ones.
    diffuse_probability: float = 0.05
    # The share of the power beyond which a white part is unlikely. Waves are what one expects.
    usual_white: float = 0.01
    # The largest offset in cycles a symbol, which is far beyond what a receiver leaves; and the
    # largest deviations of a log gain, and of a block's phase. That one covers the circle.
    max_offset: float = 0.03
    max_chain_gain: float = 1
    max_block_phase: float = 2.5
    # Beyond this deviation in radians, phases wrap, and their prior no longer locates anything.
    wrapping_phase: float = 0.8
    # The levels that are integrated over: of diffuse power to white, in dB from what no frame can
    # show to the arithmetic's limit; and of a group's variance, in decades below the largest.
    ratios_db: tuple[float, float, float] = (-30, 120, 1.5)
    variance_decades: tuple[float, float, float] = (0, 10, 0.5)

    # MOTION

    # The Doppler spreads that are tried, in cycles over the frame. The least changes a channel by
    # −55 dB, and the cost grows with the largest. Near a cycle a block, detection is lost.
    spread_cycles: tuple[float, float] = (0.001, 8.2)
    max_cycles_per_block: float = 0.75
    # So many fits in motion are made at most, each with the spread that the one before shows.
    spread_rounds: int = 2
    # The search for it stops this far below its best. A fit in motion is tried from this evidence.
    spread_patience: float = 2
    motion_trial: float = 4
    # A change within a block is followed down to this share of the noise, by at most so many nodes
    # and segments. The segments' sums hold at most so many values.
    negligible_change: float = 0.05
    max_time_nodes: int = 6
    max_segments: int = 32
    max_segment_values: int = 2**23
    # The chance that a channel which seemed to stand still moves just too slowly to show it.
    unseen_motion: float = 0.1

    # THE PORTS' OWN GAINS

    # A taper is a polynomial in dB along each axis, up to this degree. Its terms shrink with this
    # power of their degree, as those of a near user do.
    taper_degree: int = 6
    taper_decay: float = 1.5
    # It has a term for so many ports at most, so that most are left to show how the ports differ.
    ports_per_taper_term: int = 6
    # So many patterns of random signs measure how well a frame shows a port's gain.
    port_probes: int = 4
    # Waves with this many times the power that is seen cancel each other, and so fit any gains.
    superdirective: float = 4
    # The radio's gains must stand even if the ports differ by as much as the residuals allow, at
    # this risk. A few ports often look more alike than they are.
    final_port_risk: float = 0.01

    # THE SPECTRUM

    # Each step's exponent. The first is gentle, since a weak signal stops there.
    spectrum_steps: tuple[float, ...] = (0.5, 1, 1, 1, 1, 1, 1, 1)
    # How far a step can move a beam's log power. This sets its Occam factor.
    spectrum_freedom: float = 0.7
    # Learning stops this far below its best step, as later ones would get no weight.
    spectrum_patience: float = 3
    # Powers that are learned from noisy values come out too large, by about this factor.
    spectrum_bias: float = 1.35
    # The degrees of freedom that each beam keeps, and an unknown noise level, so neither dies out.
    hidden_power: float = 0.05
    hidden_noise: float = 0.5
    # A dimension of the subspace with less power than this, for 1 at a port, is no beam.
    weakest_beam: float = 0.02
    # With more observations than beams by this many, ports are dense: they show what is no wave.
    spare_dimensions: int = 3

    # THE SEARCH FOR PATHS

    # For fits that are returned as they are, and for ones that only need to be within their noise.
    exact_fit: Tolerance = Tolerance(1e-4, 1e-5, 40)
    statistical_fit: Tolerance = Tolerance(0.2, 3e-3, 8)
    # Steps that follow a change of the values, which is small.
    tracking_steps: int = 2
    # In cycles of phase. Beyond a quarter, a linear model says little.
    largest_step: float = 0.25
    # Up to this many ports have sidelobes that rival the main lobe, so a beam of fits is followed.
    few_ports: int = 12
    beam_width: int = 5
    # Otherwise the first path is sought at this many peaks, if they are within this share of the
    # best, as the grid may rank them wrongly.
    first_peaks: int = 3
    competing_peak_share: float = 0.9
    # On few ports, a cost this far above twice the noise's has its paths exchanged, this often and
    # for as long as that leaves less than this share. A pair starts from so many first paths.
    poor_fit: float = 10
    max_exchanges: int = 3
    exchange_share: float = 0.99
    first_of_pairs: int = 256
    # The pursuit stops this far below its best order. Several equal paths only pay together.
    path_patience: float = 6
    # An effect is tried from this evidence on, since paths that are yet to be found hide it.
    effect_trial: float = 2
    # A start with an effect must save this many times what a plane wave does, as it can merge two.
    effect_margin: float = 1.2
    # The curvatures that are tried at most; and the step between Doppler shifts, in cycles over the
    # frame. A shift halfway between two loses under 2 dB.
    max_curvatures: int = 32
    doppler_step: float = 0.7
    # To save time, paths that leave only noise meet no spectrum below this share of the beams.
    many_paths: float = 0.25
    # So many hypotheses are kept, of those that are less than this far behind the best.
    num_hypotheses: int = 4
    negligible_evidence: float = 12
    # The result leaves out a hypothesis that is less probable, to save time.
    least_probability: float = 1e-3

    # DELAYS

    # Up to so many taps, the window of delays is all that the pilots allow, since the data can show
    # what the pilots missed. Beyond, it is what the pilots show, and this share more on each side.
    whole_window_taps: int = 64
    window_margin: float = 0.12
    # The most taps in a window, as the cost grows with their cube; and in the pilots' range.
    max_taps: int = 1024
    max_searched_taps: int = 8192
    # Below this share of its peak, a tapered profile may be its own sidelobes.
    profile_sidelobes: float = 1e-3
    # So much of the gap between two repeats of the profile lies before it: echoes come late.
    early_share: float = 0.25
    # With a smaller gap, as a share of the range, the delays may alias.
    least_gap: float = 0.1
    # Of the delays' repeats, the one whose middle is nearest this share of the range is taken.
    late_bias: float = 0.1
    # The profile is learned for at most so many steps, until the noise changes by this share.
    profile_steps: int = 12
    settled_noise: float = 0.05
    # The first profile keeps this share of the periodogram, so that no delay starts at 0.
    least_first_profile: float = 0.1
    # So many modes are synchronised together.
    synchronised_modes: int = 4

    # DETECTION

    # With more symbol vectors than this, a tree search is cheaper than summing over them all.
    max_enumerated: int = 256
    # The next two are for alphabets of up to so many points, and for larger ones.
    small_alphabet: int = 4
    # The branches that the tree keeps. More cost time and gain little.
    survivors: tuple[int, int] = (16, 8)
    # Above this error of linear detection, Gaussian symbols are a better model than a sampled tree.
    gaussian_symbol_error: tuple[float, float] = (0.65, 0.4)
    # Up to this energy of a block over the noise, single precision errs by less than 0.01 nats.
    single_precision_energy: float = 1e5
    # Of the pilots' peak power. It keeps noise-free data from dividing by zero.
    noise_floor: float = 1e-10
    # The blocks' noise powers may differ by this share without a gain control.
    noise_ripple: float = 0.1

    # EM

    # A distance left or a change of the values, in units of the variance of one of them, that is
    # too small to go on; and one that is large enough for another of so many model selections.
    converged: float = 0.8
    select_again: float = 50
    max_selections: int = 5
    # A step is taken to cover at least this share of the way. Slower gains are not worth the time.
    slowest_rate: float = 0.2
    # With fewer blocks, a chain's gain or a Doppler shift cannot be told from the channel.
    fewest_blocks: int = 3
    # Symbols above this reliability count as known. Below it, wrong symbols can hide a turn of the
    # channel, which the forecast allows for in at most so many groups of blocks.
    reliable: float = 0.9
    max_block_groups: int = 16

    # STARTS

    # The pilots' fit only starts the detection, and a flat spectrum stands for further paths.
    start_paths: int = 4
    # The grid of offsets has this many steps to a cycle over the frame, and to the width of a
    # block's spectral line. It stops short of that line's aliasing, and at so many steps each way.
    offsets_per_cycle: float = 8
    offsets_per_line: float = 3
    max_line_frequency: float = 0.4
    max_offsets: int = 2048
    # The highest power that is tried on an alphabet, and the share of it that its line must hold.
    max_symmetry: int = 16
    weakest_line: float = 0.04
    # Against an offset, a chain's phase or a slip, in a search. The objective has the last word.
    start_penalty: float = 3
    # The pilots seldom overrule the data's line by more than this.
    offset_reach: float = 20
    # The chance that the users' oscillators are of one kind. It finds a weak user's offset.
    alike: float = 0.9
    # Another offset with this probability gets a start of its own.
    restart_offset_risk: float = 0.02
    # So does a frame whose first guess of the noise was this many times too high.
    overstated_noise: float = 3
    # Blocks are synchronised where the fit leaves this spectral flatness. The assumed noise then
    # falls from one share of the power to another, in so many steps.
    flat: float = 0.25
    annealing: tuple[float, float, int] = (0.2, 0.003, 6)
    # A white part with this share of the power counts as a lack of order too.
    large_white: float = 0.1
    # So many gains are sought at most for all blocks, as the cost grows with their cube.
    max_block_gains: int = 256
    # Slips are sought in frames of up to this many blocks, as the cost grows with their cube.
    max_slip_blocks: int = 64

    # WARNINGS

    # Limits, not tests: the chance of a wrong offset, the best user's reliability, and the
    # error of extrapolation over both a user's power and the noise.
    uncertain_offset_risk: float = 0.1
    lowest_reliability: float = 0.45
    lost_error: float = 0.25
    lost_noise: float = 10
    # A gain is unchecked if it could go unseen at this many times the forecast error.
    undetectable_gain: float = 10
    # The squared wander of the phase within a block, in radians, at which users' phases part: 6°.
    largest_wander: float = 0.01
    # A path with this share of the strongest one's power is no artefact of mutual coupling.
    strong_path: float = 0.02
    # The share of samples at their peak that shows clipping; and the noise below which the symbols
    # themselves repeat.
    clipped_share: float = 0.002
    noise_free: float = 1e-7
    # The likelihood that the tree search may miss, in nats a symbol. It misses up to 0.04.
    tree_loss: float = 0.1
    # The correlation between two chains' noise that does no harm.
    noise_correlation: float = 0.1
    # The share by which the data's power may differ from what the pilots predict.
    power_mismatch: float = 0.1
    # sbl seeks block gains in the part of its spectrum above this share of the power.
    strong_spectrum: float = 0.1
    # The share of the power that no wave may explain, before the phases count as scrambled.
    unexplained_share: float = 0.1
    # The share of the band that may lie far from all of a user's pilots.
    uncovered_share: float = 0.1
    # Pilots have gaps if their range of delays is this much shorter than the subcarriers'.
    aliasing_slack: float = 0.1


SETTINGS = Settings()
