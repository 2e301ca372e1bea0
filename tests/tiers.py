"""The tests that compile for long. CI runs them, and plain `pytest` leaves them out.

An entry matches every test whose id contains it.
"""

SLOW = (
    *(f"test_{name}.py" for name in ("batching", "compatibility", "compiler_faults", "dwell", "examples")),
    *(f"test_{name}.py" for name in ("features", "generated", "hard_inputs", "nonlinear", "platforms")),
    *(f"test_{name}.py" for name in ("refinement", "sweep", "synthesis_sets", "trusted_derivatives")),
    "test_user_functions.py",
    "test_many_states.py",
    "test_shared_factors.py",
    "test_external.py",
    "test_dives.py",
    "test_compiled_size.py",
    "test_subspace.py",
    "test_shortlist.py",
    "test_learning.py",
    "test_corners.py::test_a_solve",
    "test_engineering.py",
    "test_code_runs[nonlinear-recipes.md]",
    "test_fleet.py",
    *(
        f"test_kinks.py::test_{name}"
        for name in ("convexity", "the_value", "a_nonconvex", "the_work", "traced")
    ),
    *(
        f"test_kinks.py::test_a_convex_{name}"
        for name in ("cost_curve", "kink_in_the_state_is_as_its_norm[R")
    ),
    "test_a_rule_in_the_dynamics_holds_under_rk4",
    "test_the_hessian_of_solves_in_a_scan[refined",
    "test_a_stack_of_masses",
    "test_a_rate_limit_or_the_target_is_named",
    "with_the_outside_solver[thruster",
    "test_every_number_in_both_modes",
    "test_a_controller_slides_along_a_forecast",
    "test_a_finite_plan_has_the_derivative",
    *(f"test_{name}.py" for name in ("data", "executables", "lapack", "unattended")),
    "test_the_hessian_of_solves_in_a_scan[plan]",
    *(f"exact_proves_it[{name}]" for name in ("unit_commitment", "heat_pump", "float_switch")),
    *(f"on_other_grids[{steps}-" for steps in (50, 100)),
    "test_relaxed_values_bound_the_optimum[inverter]",
    "test_fishing_with_six_switches",
    "test_hold_converges_where_nearest_does_not",
    "test_a_locally_infeasible_solve_names_the_miss",
    "with_the_outside_solver[furnace",
    "the_solve_that_remains[2]",
    "test_limits_hold_up_to_the_stop_of_the_plan[Search]",
    "test_a_plan_is_solved_with_the_solver_that_is_given",
    "test_the_size_of_a_big_m",
    *(f"test_joules_lend_kelvin_no_slack[{name}]" for name in ("product", "polytope")),
)
