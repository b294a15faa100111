"""Save the channels that a study's figures of one trial show. Usage: picture_trials.py STORE"""

import sys
from pathlib import Path

from flexlib.experiments.running.pictured_trials import write_pictured_trials
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.locks import working_on

store_root = Path(sys.argv[1])
with exit_on_error(), working_on(store_root):
    write_pictured_trials(Store(store_root))
