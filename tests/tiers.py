"""Which tests run when. Compiling dominates, so each entry is a file or a test that compiles for long.

An entry matches every test whose id contains it. Plain `pytest` runs those that match none.
"""

#: CI runs these too.
SLOW = (
    *(f"test_{name}.py" for name in ("batching", "compatibility", "compiler_faults", "dwell", "examples")),
    *(f"test_{name}.py" for name in ("features", "generated", "hard_inputs", "nonlinear", "platforms")),
    *(f"test_{name}.py" for name in ("refinement", "sweep", "synthesis_sets", "trusted_derivatives")),
    "test_user_functions.py",
    "test_many_states.py",
    "test_subspace.py",
    "test_a_stack_of_masses",
    "test_a_rate_limit_or_the_target_is_named",
    "test_a_locally_infeasible_solve_names_the_miss",
)

#: These do not fit CI's half hour. Run them before a release.
LONG = (
    "test_plans_where_all_sizes_are_three",
    "test_plans_whose_rivals_turn_nan",
    "none_is_refused[sphere-refined]",
    *(f"with_the_textbook[{name}]" for name in ("mixed", "switching", "interlock", "battery")),
    *(f"test_one_step_towards_a_target[{name}]" for name in ("concave", "norm")),
    "weights_that_nearly_vanish[ball-norm",
    "test_two_hosts",
    "in_all_the_weights[implicit]",
    "test_solve_batch_uses_the_devices",
    "test_a_plan_that_runs_away",
    "test_a_diffrax_solve",
    "in_blocks_as_on_an_accelerator[masses",
    "test_one_wide_batch",
    "test_mixed_groups_feasibility",
    "test_trajectory_follows_a_kink",
    "those_of_the_circle[z0-free_heading",
    *(f"test_agrees_with_clarabel[family{number}" for number in (2, 3)),
    "gradients_match_ipopt[steering",
    "exact_proves_it[unit_commitment]",
    "with_the_outside_solver[furnace",
    "the_solve_that_remains[2]",
)
