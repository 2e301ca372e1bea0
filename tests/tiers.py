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
    "test_shortlist.py",
    "test_a_rule_in_the_dynamics_holds_under_rk4",
    "test_the_hessian_of_solves_in_a_scan[refined",
    "test_a_stack_of_masses",
    "test_a_rate_limit_or_the_target_is_named",
    "with_the_outside_solver[thruster",
    "test_every_number_in_both_modes",
    "test_a_controller_slides_along_a_forecast",
    "test_a_finite_plan_has_the_derivative",
)

#: These do not fit CI's half hour. Run them before a release.
LONG = (
    "test_plans_where_all_sizes_are_three",
    "test_plans_whose_rivals_turn_nan",
    "test_the_hessian_of_solves_in_a_scan[plan]",
    *(f"none_is_refused[{name}]" for name in ("sphere-refined", "convoy-float32")),
    *(f"with_the_textbook[{name}]" for name in ("mixed", "switching", "interlock", "battery", "outages")),
    *(f"test_one_step_towards_a_target[{name}]" for name in ("concave", "norm", "sphere")),
    *(f"weights_that_nearly_vanish[{name}" for name in ("ball-norm", "nonlinear")),
    "test_two_hosts",
    "in_all_the_weights[implicit]",
    "test_solve_batch_uses_the_devices",
    "test_a_plan_that_runs_away",
    "test_a_diffrax_solve",
    "in_blocks_as_on_an_accelerator[masses",
    "test_one_wide_batch",
    "test_mixed_groups_feasibility",
    "test_trajectory_follows_a_kink",
    *(f"those_of_the_circle[{start}-free_heading" for start in ("z0", "z1")),
    *(f"test_agrees_with_clarabel[family{number}" for number in (2, 3)),
    "gradients_match_ipopt[steering",
    *(f"exact_proves_it[{name}]" for name in ("unit_commitment", "heat_pump", "float_switch")),
    *(f"on_other_grids[{steps}-" for steps in (50, 100)),
    "test_relaxed_values_bound_the_optimum[inverter]",
    "test_fishing_with_six_switches",
    "test_hold_converges_where_nearest_does_not",
    "test_thrust_between_two_levels",
    "test_a_control_inside_a_sphere",
    "test_independent_simplices_are_rounded",
    "test_three_switches_on_three_steps",
    "test_a_locally_infeasible_solve_names_the_miss",
    "keeps_its_digits_on_cuda[vehicle]",
    "with_the_outside_solver[furnace",
    "the_solve_that_remains[2]",
)
