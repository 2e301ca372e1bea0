"""The tests that compile for long. CI runs them, and plain `pytest` leaves them out.

An entry matches every test whose id contains it.
"""

_FILES = """
batching closed_loop compatibility compiled_size compiler_faults data dives dwell engineering examples
executables external features fleet generated hard_inputs jumps kinks lapack learning many_states multistart
nonlinear platforms plot precision refinement rules_in_loops shared_factors shortlist sparsity subspace sweep
synthesis_limits synthesis_sets trusted_derivatives unattended units user_functions
"""

SLOW = (
    *(f"test_{name}.py" for name in _FILES.split()),
    "test_corners.py::test_a_solve",
    "test_a_control_that_is_cut_into_pieces_beside",
    "test_a_stack_of_masses",
    "test_a_rate_limit_or_the_target_is_named",
    "test_every_number_in_both_modes",
    "test_a_controller_slides_along_a_forecast",
    "on_other_grids[100-",
    "test_fishing_with_six_switches",
    "test_hold_converges_where_nearest_does_not",
    "test_a_locally_infeasible_solve_names_the_miss",
)
