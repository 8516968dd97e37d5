"""A safety filter as a Gymnasium wrapper: a policy that pumps a pendulum, with and without it.

pip install gymnasium
python examples/gym_filter.py outputs/gym_filter.png [training overrides]
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import zonoreach

LIMIT = 0.5  # radians from hanging straight down
Policy = Callable[[np.ndarray], np.ndarray]


class Filtered(gym.Wrapper):
    """Filters each action of an environment whose observations are the predictor's outputs."""

    def __init__(
        self, env: gym.Env, predictor: zonoreach.Predictor, limits: zonoreach.Limits
    ) -> None:
        super().__init__(env)
        bounds = (env.action_space.low, env.action_space.high)
        self.filter = zonoreach.SafetyFilter(predictor, limits, bounds)
        self._seen = None

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        self.filter.restart()
        self._seen, info = self.env.reset(**options)
        return self._seen, info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        answer = self.filter.step(self._seen, action)
        self._seen, *rest, info = self.env.step(answer.input.astype(self.action_space.dtype))
        return self._seen, *rest, info | {"safety": answer}


class Hanging(gym.ObservationWrapper):
    """Gymnasium's pendulum from rest, with noisy readings of its angle and its speed."""

    def __init__(self) -> None:
        super().__init__(gym.make("Pendulum-v1", max_episode_steps=-1))
        self.observation_space = gym.spaces.Box(-10, 10, (2,), np.float64)

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        _, info = self.env.reset(**options)
        self.unwrapped.state = np.array([np.pi, 0.0])
        return self.observation(np.array([-1.0, 0.0, 0.0])), info

    def observation(self, observation: np.ndarray) -> np.ndarray:
        cosine, sine, speed = observation
        return [np.arctan2(-sine, -cosine), speed] + self.np_random.uniform(-1, 1, 2) * [2e-3, 1e-2]


def run(env: gym.Env, policy: Policy, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each observation, and the action that the pendulum got after it."""
    seen, outputs, inputs = env.reset(seed=seed)[0], [], []
    for _ in range(steps):
        outputs.append(seen)
        seen, *_, info = env.step(wanted := policy(seen))
        inputs.append(info["safety"].input if "safety" in info else wanted)
    return np.array(outputs), np.array(inputs)


def explorer(rng: np.random.Generator) -> Policy:
    """Random torques, with some damping so that the swings stay moderate."""
    push = np.zeros(1)

    def policy(seen: np.ndarray) -> np.ndarray:
        if rng.random() < 0.2:
            push[:] = rng.uniform(-2.5, 2.5)
        return np.clip(push - 0.2 * seen[1], -2, 2)

    return policy


def reckless(seen: np.ndarray) -> np.ndarray:
    """Full torque along the motion."""
    return np.array([2.0 if seen[1] >= 0 else -2.0])


def main(path: Path, overrides: Sequence[str] = ()) -> dict[str, float]:
    """Draws both runs, and gives the share of steps past the limit in each."""
    outputs, inputs = run(Hanging(), explorer(np.random.default_rng(0)), 4000, seed=0)
    predictor = zonoreach.fit(
        outputs, inputs, horizon=15, order=3, feedthrough=False, overrides=overrides
    )
    limits = zonoreach.Limits.box([-LIMIT, -np.inf], [LIMIT, np.inf])
    envs = {"without the filter": Hanging(), "with it": Filtered(Hanging(), predictor, limits)}
    figure, broken = Figure(figsize=(9, 5), layout="constrained"), {}
    angles, torques = figure.subplots(2, sharex=True)
    for (label, env), colour in zip(envs.items(), ("#e69f00", "#0072b2"), strict=True):
        outputs, inputs = run(env, reckless, 200, seed=1)
        broken[label] = float(np.mean(np.abs(outputs[:, 0]) > LIMIT))
        caption = f"{label}: past the limit on {broken[label]:.0%} of steps"
        angles.plot(np.unwrap(outputs[:, 0]), color=colour, label=caption)
        torques.stairs(inputs[:, 0], baseline=None, color=colour)
        print(caption)
    angles.hlines([-LIMIT, LIMIT], 0, 200, "#c0362c", "--", label="limits")
    angles.set(ylabel="angle (rad)", ylim=(-2.5, 2.5))
    torques.set(xlabel="step", ylabel="torque (N m)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    return broken


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "outputs/gym_filter.png"), sys.argv[2:])
