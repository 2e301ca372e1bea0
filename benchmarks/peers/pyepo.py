"""PyEPO's SPO+ loss in PyTorch, over one HiGHS model that stays loaded and only gets new costs."""

from collections.abc import Callable

import highspy
import numpy as np
import pyepo
import torch


class Load(pyepo.model.opt.optModel):
    """It is on for `needed` of the steps, with the least run in Rajan and Takriti's form."""

    def __init__(self, steps: int, needed: int, least: int):
        self.steps, self.needed, self.least = steps, needed, least
        super().__init__()

    def _getModel(self) -> tuple[highspy.Highs, list]:
        model = highspy.Highs()
        for name, value in {"output_flag": False, "threads": 1, **self.options()}.items():
            model.setOptionValue(name, value)
        on = [model.addBinary() for _ in range(self.steps)]
        starts = [model.addVariable(0, 1) for _ in range(self.steps)]
        for k in range(self.steps):
            model.addConstr(starts[k] >= on[k] - (on[k - 1] if k else 0))
            model.addConstr(sum(starts[max(k - self.least + 1, 0) : k + 1]) <= on[k])
        model.addConstr(sum(on) == self.needed)
        return model, on

    def options(self) -> dict:
        """On so small a model, these cost more than they save."""
        return {"presolve": "off", "mip_heuristic_run_feasibility_jump": False, "mip_detect_symmetry": False}

    def setObj(self, c) -> None:
        self._model.changeColsCost(self.steps, np.arange(self.steps, dtype=np.int32), np.asarray(c, float))

    def solve(self) -> tuple[np.ndarray, float]:
        self._model.run()
        return np.round(self._model.getSolution().col_value[: self.steps]), self._model.getObjectiveValue()


def trainer(load: Load, features: np.ndarray, prices: np.ndarray, rate: float) -> tuple[Callable, Callable]:
    """A step of Adam on the rows of a batch, and a reader of the weights. They start at zero."""
    torch.set_num_threads(1)
    solved = [(load.setObj(own), load.solve())[1] for own in prices]
    arrays = (
        features,
        prices,
        np.array([own for own, _ in solved]),
        np.array([[cost] for _, cost in solved]),
    )
    inputs, *truth = (torch.tensor(own, dtype=torch.float32) for own in arrays)
    weights = torch.zeros(features.shape[1], prices.shape[1], requires_grad=True)
    optimiser, loss = torch.optim.Adam([weights], rate), pyepo.func.SPOPlus(load)

    def step(rows: np.ndarray) -> None:
        optimiser.zero_grad()
        loss(inputs[rows] @ weights, *(own[rows] for own in truth)).backward()
        optimiser.step()

    return step, lambda: weights.detach().numpy().astype(float)
