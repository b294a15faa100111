import numpy as np


def first_port(blocks, array, scale=1):
    seen = blocks[0].received_pilots @ np.linalg.pinv(blocks[0].pilots)
    return scale * np.tile(seen[0], (len(array), 1))
