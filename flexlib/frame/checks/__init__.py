"""The checks that every frame gets before a method sees it, whether from arrays or from a file.

screen.py         runs the checks in turn, and leaves out what they mark. Start here
elements.py       what a check takes and returns: `Elements` and `Faults`
chains.py         RF chains that are dead, or far off the rest
antennas.py       the two tests of power among those that the DOA methods use too
symbols.py        samples that are zero, and symbols that are far off the rest
subcarriers.py    subcarriers that are far off the rest
fft_order.py      subcarriers in the order of an FFT
pilots.py         pilots whose phase turns, or that have slipped

Shapes count B trials, M chains, U users, K subcarriers, and a block's Tp pilots and n elements.
"""
