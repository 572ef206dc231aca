# %%
import multiprocessing
import sys
import threading

from vtn_nb._identify.options import Options

# %%
MOST_CORES = 6  # a round seldom has more long tasks, and each worker holds its own libraries
WORTH_SHARING = 500  # rows times effort: a smaller search is over before workers have started


def workers_for(options: Options, rows: int) -> int | None:
    """The `n_jobs` for joblib, for folds of so many `rows`. None leaves it to `parallel_config`."""
    from joblib import cpu_count
    from joblib.parallel import LokyBackend, get_active_backend

    backend, configured = get_active_backend()
    if options.n_jobs is not None or configured is not None or type(backend) is not LokyBackend:
        return options.n_jobs
    in_thread = threading.current_thread() is not threading.main_thread()
    is_nested = in_thread or multiprocessing.parent_process() or getattr(sys, "frozen", False)
    return 1 if is_nested or rows * options.effort < WORTH_SHARING else min(cpu_count(), MOST_CORES)
