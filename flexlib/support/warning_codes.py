"""What each code of a warning means.

A released code keeps its name. No estimator imports this table, so a new line reruns no cell.
"""

from types import MappingProxyType

_RADIO = {
    "block-gains": "Each block has a gain or a phase of its own, which the estimate lacks.",
    "clipping": "Many samples sit at their largest value, so the receiver clips or has few bits.",
    "dc-offset": "A constant in the samples is taken for a source.",
    "dead-chain": "An RF chain or antenna delivers only zeros, a constant or NaN.",
    "dead-symbol": "The samples of a symbol or subcarrier are zero, although something was sent.",
    "distortion": "The radio distorts the symbols, as a saturating amplifier does.",
    "mutual-coupling": "Ports that are active together leak into each other.",
    "outlying-chain": "An RF chain holds only noise, or is far weaker or stronger than the rest.",
    "outlying-subcarrier": "A subcarrier does not fit its neighbours, as with a spur.",
    "outlying-symbol": "A symbol's power is far from that of the others.",
    "shifted-chains": "Only some blocks lost a chain, so chain gains go to the wrong chains.",
    "turning-phase": "The phase changes within a block by more than the method follows.",
    "fast-motion": "The channel moves faster than the method follows, or than `doppler` allows.",
    "uncertain-offset": "A user is too weak for its frequency offset to be certain.",
}
_SYMBOLS = {
    "data-scale": "The data are on another scale than the pilots and the alphabet say.",
    "gaussian-symbols": "The symbols have no fourth-order cumulants.",
    "low-snr": "The SNR is too low to detect the data.",
    "no-spare-pilot": "No pilot is spare to tell noise from further paths.",
    "noncircular-symbols": "Real symbols, such as BPSK, put false sources into the cumulants.",
    "pilot-data-mismatch": "The detected data and the pilots show different channels.",
    "slipped-pilots": "The pilots explain too little of what was received, and may be mistimed.",
    "unexplained-data": "The data hold more than the users' symbols and white noise.",
    "wrong-modulation": "The data do not fit the given modulation.",
}
_PORTS_AND_PATHS = {
    "ambiguous-direction": "Other directions fit these ports almost as well.",
    "angle-aliasing": "Several directions of the search look the same to the array.",
    "coherent-sources": "The data show fewer independent signals than are sought.",
    "covariance-mismatch": "The pilots do not fit the given covariance and noise level.",
    "missing-sources": "The spectrum has fewer peaks than the sources that were sought.",
    "mixed-port-sets": "The blocks' port sets differ in shape, so only some of the data are used.",
    "not-converged": "The estimate was still changing at the last iteration.",
    "power-mismatch": "The pilots' power is far from the power that lmmse assumes.",
    "poor-fit": "Plane waves fit the stated geometry poorly.",
    "port-order": "The ports may be in another order than stated, or may not be calibrated.",
    "ports-in-a-plane": "The visited ports lie in one plane, so those off it are unreliable.",
    "ports-on-a-line": "The visited ports lie on one line, so they do not show the elevation.",
    "stale-angles": "The pilots do not fit the angles that are reused from an earlier frame.",
    "too-few-ports": "The visited ports are too few to predict the others.",
    "too-many-sources": "There may be more sources than the ports can show, or `max_paths` allows.",
    "undetermined-pairs": "The visited pairs of ports leave the channel at other pairs open.",
    "weak-reference": "A recording for calibration has no single clear source.",
}
_FREQUENCIES = {
    "beam-squint": "The band is too wide for the array to respond alike across it.",
    "carrier-mismatch": "The stated carrier differs from that in the file.",
    "delay-aliasing": "The delays may reach beyond the range that the pilots can tell apart.",
    "fft-order": "The subcarriers seem to be in an FFT's order, but are read as ascending.",
    "frequency-unit": "The subcarriers' spacing is so small that it is probably not in Hz.",
    "out-of-band": "The channel is read at a frequency that the blocks do not cover.",
    "out-of-frame": "The channel moves, and is given at a time that the blocks do not cover.",
    "tiny-frequencies": "A narrowband estimate is read at frequencies that look like positions.",
    "skipped-subcarriers": "The subcarriers are taken as even, but such a Wi-Fi card skips some.",
    "uncovered-subcarriers": "A user has no pilots near a part of the band.",
    "unused-subcarrier": "Subcarriers that are zero, NaN or constant were left out.",
}
_RECORDINGS = {
    "ambiguous-axes": "The file's axes may be read in the wrong order.",
    "ambiguous-column": "The meaning of a column was guessed.",
    "constant-rows": "Rows that never change were left out.",
    "failed-parts": "Some parts of the recording have no result.",
    "file-layout": "A raw file fits far better with its axes in another order.",
    "length-unit": "The ports' spacing suggests that metres and wavelengths were mixed up.",
    "misaligned-samples": "The antennas started apart or lost samples, and were cut to match.",
    "missing-samples": "Snapshots or packets that hold NaN or nothing were left out.",
    "mixed-captures": "Captures that differ in frequency, pointing or geometry were merged.",
    "moving-channel": "The aligned packets differ by more than noise explains.",
    "no-steady-tone": "The antennas took turns, but the signal is no tone, so its turn stays.",
    "noisy-packets": "The packets are too noisy to be aligned.",
    "outlying-packet": "Packets that are far from the others were left out.",
    "paired-columns": "Columns were read as real and imaginary parts, with no header to say so.",
    "real-samples": "The samples are real, so an angle and its mirror image look the same.",
    "sample-lag": "The antennas' streams are shifted in time against each other.",
    "silent-user": "A transmit antenna holds only zeros or NaN, and was left out.",
    "switched-antennas": "The antennas seem to take turns while the signal rotates.",
    "tone-aliasing": "The tone's frequency is known only up to whole cycles a step.",
    "too-many-elements": "Only the first elements of a MATLAB cell or struct array can be chosen.",
    "uncorrelated-antennas": "Some or all antennas hardly correlate with the others.",
    "unequal-lengths": "The antennas' streams were cut to the shortest.",
    "unknown-unit": "A heading's unit of length is not known, and was ignored.",
    "unsteady-angles": "Parts of the recording give different directions.",
    "unused-variable": "The file holds frequencies, positions or ports that are not used.",
}
_STUDIES = {
    "few-draws": "The trials repeat a few draws of the channel, so the intervals are too narrow.",
    "ignored-elevations": "A table of paths has elevations, which ports on a line ignore.",
    "missing-figure-data": "A figure was not redrawn, as the store lacks the channels it shows.",
    "missing-config": "The store's config is gone, so no cell can show as stale.",
    "outdated-store": "The records are incomplete, or older than the config or the code.",
    "total-row": "A row of totals in a table of paths was left out.",
    "training-overlap": "A method may have been trained on channels that it is tested on.",
    "unknown-direction": "Nothing says whether a metric is better when it is higher or lower.",
    "unpaired-trials": "The two methods that are compared ran under different conditions.",
    "user-spelling": "Two names that differ only in case or spelling were read as one user.",
}

WARNING_CODES = MappingProxyType(
    _RADIO | _SYMBOLS | _PORTS_AND_PATHS | _FREQUENCIES | _RECORDINGS | _STUDIES
)
